"""Sends what a member's run gave to the service."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ._bodies import Data, Table
from ._errors import ServiceError, is_crash
from ._files import is_file
from ._member import Outputs
from ._prior import Options
from ._session import Session
from ._summary import case_files

# Files are stamped by a clock that ticks coarsely, and on some file systems in whole seconds.
_TICK, _COARSE_TICK = 0.1, 2.0


@dataclass(frozen=True)
class Delivery:
    session: Session
    sets: list[str]
    forecasts: list[str]
    options: Options

    def by_name(self, result: Outputs | None) -> Mapping[str, Data]:
        """The data for every set, and for those of the forecasts that the run has."""
        wanted = self.sets + self.forecasts
        if result is None:
            raise TypeError("the forward model must return the member's responses")
        if isinstance(result, Mapping):
            outputs = result
        else:
            # What has keys can answer them all.
            has_keys = is_file(result) or isinstance(result, Table)
            outputs = dict.fromkeys(wanted if has_keys else wanted[:1], result)
        if missing := [each for each in self.sets if outputs.get(each) is None]:
            raise TypeError(f"the forward model must return a dict with responses to {missing}")
        return {each: outputs[each] for each in wanted if outputs.get(each) is not None}

    def responses(
        self, ensemble: str, member: int, outputs: Mapping[str, Data]
    ) -> Exception | None:
        """Sends them all, or returns why the run has crashed."""
        for done, each in enumerate(self.sets):
            if failure := self._send(self.session.set_responses, ensemble, member, each, outputs):
                self._take_back(ensemble, member, self.sets[:done])
                return failure
        return None

    def forecast(
        self, ensemble: str, member: int, name: str, outputs: Mapping[str, Data]
    ) -> Exception | None:
        """Sends one, or returns why the run has none."""
        if name not in outputs:
            return LookupError("the forward model did not return it")
        return self._send(self.session.set_forecasts, ensemble, member, name, outputs)

    def _send(
        self,
        upload: Callable[..., None],
        ensemble: str,
        member: int,
        name: str,
        outputs: Mapping[str, Data],
    ) -> Exception | None:
        """Returns the error if it only means that this run left no whole file."""
        try:
            upload(ensemble, name, outputs[name], member=member, **self.options.get(name, {}))
        except (OSError, ServiceError) as error:
            if not is_crash(error):
                raise
            return error
        return None

    def _take_back(self, ensemble: str, member: int, sets: list[str]) -> None:
        """With its other responses in place, a crash would cost every member the failed set."""
        for each in sets:
            nothing = np.full_like(self.session.responses(ensemble, each, member=member), np.nan)
            self.session.set_responses(ensemble, each, nothing, member=member)


def written_before(outputs: Mapping[str, Data], moment: float) -> Path | None:
    """One of the files behind the outputs that was last written before that time, if any was."""
    for path in dict.fromkeys(Path(data) for data in outputs.values() if is_file(data)):
        try:
            # The data come first, since they say more to a user than an SMSPEC does.
            for file in reversed(case_files(path) or [path]):
                written = file.stat().st_mtime
                if written < moment - (_COARSE_TICK if written.is_integer() else _TICK):
                    return file
        except FileNotFoundError:
            continue
    return None
