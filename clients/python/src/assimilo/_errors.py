"""What can go wrong."""

from ._records import Analysis


class AssimiloError(Exception):
    """The base of this package's errors."""


class UnreachableError(AssimiloError):
    """The service did not answer for as long as the client was told to wait."""


class ServiceError(AssimiloError):
    """The service refused a request. `code` is stable; `detail` names the cause and the mend."""

    def __init__(self, status: int, code: str, detail: str) -> None:
        super().__init__(status, code, detail)
        self.status, self.code, self.detail = status, code, detail

    def __str__(self) -> str:
        return f"{self.detail} ({self.status} {self.code})"


class AnalysisError(AssimiloError):
    """An analysis was accepted, and then failed or was cancelled."""

    def __init__(self, analysis: Analysis) -> None:
        super().__init__(analysis)
        error = analysis.json.get("error") or {}
        self.analysis = analysis
        self.code: str = error.get("code", analysis.status)
        self.detail: str = error.get("detail", f"the analysis was {analysis.status}")

    def __str__(self) -> str:
        return f"{self.detail} ({self.code}, analysis {self.analysis.id})"


class SimulationError(AssimiloError):
    """The forward model failed for every member."""


class IncompleteError(OSError):
    """A run's files do not belong together, so it did not write them all."""


def is_crash(error: BaseException) -> bool:
    """Whether an upload failed because a run's file is absent, empty or cut short."""
    refused = isinstance(error, ServiceError) and error.code == "incomplete"
    return refused or isinstance(error, FileNotFoundError | IncompleteError)
