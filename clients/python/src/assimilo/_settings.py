"""The settings of an analysis, as types. One that is absent or `None` is not sent."""

import sys
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any, Literal, TypedDict

if sys.version_info >= (3, 11):
    from typing import Unpack as Unpack
else:
    from typing_extensions import Unpack as Unpack

Method = str | Mapping[str, Any]


class Bounds(TypedDict, total=False):
    min: float | None
    max: float | None


class ParameterSettings(TypedDict, total=False):
    """The choices for one named parameter. What it leaves out is as for its group."""

    transform: Literal["log", "log10", "logit"] | None
    bounds: Bounds | None


class GroupSettings(TypedDict, total=False):
    """The choices for one group."""

    role: Literal["update", "explain", "carry"] | None
    method: Mapping[str, Any] | None
    transform: Literal["log", "log10", "logit", "normal_score", "discrete"] | None
    bounds: Bounds | None
    keep_histogram: bool | None
    parameters: Mapping[str, ParameterSettings] | None


class HoldOut(TypedDict, total=False):
    after: str | float | date
    keys: Sequence[str]


class Mda(TypedDict, total=False):
    weights: Sequence[float]
    step: int


class Settings(TypedDict, total=False):
    """What `history_match` and `Session.analyse` both take as keyword arguments."""

    groups: Mapping[str, GroupSettings] | None
    hold_out: HoldOut | None
    adapt: bool | None
    min_members: int | None
    missing: Literal["auto", "drop_observations", "drop_members"] | None
    screening: bool | None
    outlier_threshold: float | None
    collapse_threshold: float | None
    auto_scale: bool | None
    start_from: str | None


class AnalysisSettings(Settings, total=False):
    seed: int | None
    iteration: int | None
    mda: Mda | None
