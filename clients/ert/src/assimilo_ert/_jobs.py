"""The workflow jobs that a study hooks in."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import assimilo
import ert
from ert.config import ConfigValidationError

from ._match import Match


class Update(ert.ErtScript):  # type: ignore[misc]
    """Replaces ERT's update by a round of assimilo's. Hook it at POST_UPDATE.

    Its one optional argument is a JSON file of settings.
    """

    # Or ERT would go on with its own update, as if it were ours.
    stop_on_fail = True

    @staticmethod
    def validate(args: list[Any]) -> None:
        try:
            _settings(args)
        except ValueError as error:
            raise ConfigValidationError(str(error)) from error

    # Only the hooks around an update have observation_settings, so ERT refuses the others.
    def run(
        self,
        storage: Any,
        ensemble: Any,
        observation_settings: Any,
        random_seed: int,
        workflow_args: list[Any],
    ) -> None:
        defaults = {
            "seed": random_seed % 2**32,
            "outlier_threshold": observation_settings.outlier_settings.alpha,
        }
        with _match(storage) as match:
            match.update(ensemble, defaults | _settings(workflow_args))


class Report(ert.ErtScript):  # type: ignore[misc]
    """Completes the last update's report with its members' fit. Hook it at POST_EXPERIMENT."""

    def run(self, storage: Any, ensemble: Any) -> None:
        if ensemble.parent is not None:
            with _match(storage) as match:
                match.complete(ensemble)


@contextlib.contextmanager
def _match(storage: Any) -> Iterator[Match]:
    try:
        with assimilo.local(storage.path / "assimilo") as client:
            # ERT runs in the directory of its configuration.
            yield Match(client, storage, Path("assimilo-reports"))
    except (assimilo.AssimiloError, OSError, ValueError) as error:
        # ERT shows this kind of error without a traceback.
        raise UserWarning(f"assimilo: {error}") from error


def _settings(arguments: list[Any]) -> dict[str, Any]:
    if not arguments:
        return {}
    if len(arguments) > 1:
        raise ValueError("ASSIMILO_UPDATE takes at most one argument: a JSON file of settings")
    file = Path(arguments[0])
    try:
        settings = json.loads(file.read_bytes())
    except (OSError, ValueError) as error:
        raise ValueError(f"{file}: assimilo cannot read these settings: {error}") from error
    if not isinstance(settings, dict):
        raise ValueError(f"{file}: assimilo's settings must be a JSON object")
    known = {"method", "seed", *assimilo.Settings.__annotations__}
    if unknown := sorted(settings.keys() - known):
        names = ", ".join(sorted(known))
        raise ValueError(f"{file}: {unknown[0]} is not among assimilo's settings: {names}")
    return settings
