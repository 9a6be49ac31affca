"""Client for the assimilo data-assimilation service.

Every array has one row per parameter or observation and one column per member.
"""

from ._client import Client
from ._errors import AnalysisError, AssimiloError, ServiceError, SimulationError, UnreachableError
from ._history_match import HistoryMatch, history_match
from ._records import Analysis, Ensemble, Grid, Observations
from ._runs import Member
from ._session import Session

__all__ = [
    "Analysis",
    "AnalysisError",
    "AssimiloError",
    "Client",
    "Ensemble",
    "Grid",
    "HistoryMatch",
    "Member",
    "Observations",
    "ServiceError",
    "Session",
    "SimulationError",
    "UnreachableError",
    "history_match",
]
