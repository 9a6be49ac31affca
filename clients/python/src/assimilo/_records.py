"""What the service says about its resources."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

Json = dict[str, Any]


@dataclass(frozen=True)
class Grid:
    """A regular grid. Its cells are numbered with the first axis fastest, as in simulator files.

    `origin` is the centre of the first cell on the map, and `rotation` the degrees anticlockwise
    from the map's x to the first axis.
    """

    shape: Sequence[int]
    spacing: Sequence[float] | None = None
    periodic: Sequence[bool] | None = None
    origin: Sequence[float] | None = None
    rotation: float | None = None


@dataclass(frozen=True)
class Observations:
    """An observation set as the service read it, in the order of the responses' rows."""

    values: NDArray[Any]
    std: NDArray[Any]
    keys: list[str] | None
    json: Json = field(repr=False)


@dataclass(frozen=True)
class Ensemble:
    """`members` are the ids of the arrays' columns. `json` is all that the service said."""

    name: str
    members: list[int]
    json: Json = field(repr=False)

    def lacking(self, observations: str) -> list[int]:
        """The members whose responses to this observation set have not been sent."""
        return self._lacking("responses", observations)

    def _lacking(self, kind: str, name: str) -> list[int]:
        array = self.json.get(kind, {}).get(name)
        return list(self.members if array is None else array.get("missing_members", []))


@dataclass(frozen=True)
class Analysis:
    """An analysis, as it stood when it was read. `json` is all that the service said."""

    id: str
    status: str
    prior: str
    posterior: str
    seed: int
    json: Json = field(repr=False)

    @classmethod
    def _of(cls, json: Json) -> "Analysis":
        return cls(json["id"], json["status"], json["prior"], json["posterior"], json["seed"], json)

    @property
    def finished(self) -> bool:
        """Whether it has succeeded, failed or been cancelled."""
        return self.status not in ("queued", "running")

    @property
    def record(self) -> Json:
        """What was used, left out, chosen and changed; empty until it has succeeded."""
        return self.json.get("record") or {}

    @property
    def another_round_pays(self) -> bool | None:
        """Whether one more iteration is likely to pay; `None` if this was no iteration."""
        pays: bool | None = self.record.get("iteration", {}).get("another_round_pays")
        return pays
