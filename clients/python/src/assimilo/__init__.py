"""Client for the assimilo data-assimilation service.

Every array has one row per parameter or observation and one column per member.
"""

from ._client import Client
from ._diagnostics import Diagnostics
from ._errors import AnalysisError, AssimiloError, ServiceError, SimulationError, UnreachableError
from ._history_match import HistoryMatch, history_match
from ._local import LocalClient, local
from ._member import Member
from ._records import Analysis, Ensemble, Grid, Observations
from ._session import Session
from ._settings import GroupSettings, ParameterSettings, Settings

__version__ = "0.3.0"

__all__ = [
    "Analysis",
    "AnalysisError",
    "AssimiloError",
    "Client",
    "Diagnostics",
    "Ensemble",
    "Grid",
    "GroupSettings",
    "HistoryMatch",
    "LocalClient",
    "Member",
    "Observations",
    "ParameterSettings",
    "ServiceError",
    "Session",
    "Settings",
    "SimulationError",
    "UnreachableError",
    "history_match",
    "local",
]
