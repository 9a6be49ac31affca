"""The way in to a service."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from numbers import Integral

from ._bodies import encode_json
from ._records import Grid, Json
from ._session import Session
from ._transport import Transport, path


class Client:
    """A service at `url`, which defaults to $ASSIMILO_URL and then to http://127.0.0.1:8080.

    `token` defaults to $ASSIMILO_TOKEN. While the service is away or busy, each request is tried
    again for `patience` seconds. Threads may share a client.
    """

    def __init__(
        self, url: str | None = None, *, token: str | None = None, patience: float = 300.0
    ) -> None:
        url = url or os.environ.get("ASSIMILO_URL") or "http://127.0.0.1:8080"
        self._transport = Transport(url, token or os.environ.get("ASSIMILO_TOKEN"), patience)

    def create_session(
        self, name: str, groups: Mapping[str, int | Sequence[int] | Grid]
    ) -> Session:
        """Creates a session, or returns it if it exists with these groups.

        Each group is a number of parameters, a grid's shape, or a `Grid`.
        """
        body = {"name": name, "groups": [_group(*group) for group in groups.items()]}
        self._transport.call("POST", path("v1", "sessions"), encode_json(body))
        return Session(self._transport, name)

    def session(self, name: str) -> Session:
        """A session that exists."""
        self._transport.call("GET", path("v1", "sessions", name))
        return Session(self._transport, name)

    def sessions(self) -> list[str]:
        """The names of the sessions."""
        return [item["name"] for item in self._transport.items(path("v1", "sessions"))]


def _group(name: str, geometry: int | Sequence[int] | Grid) -> Json:
    if isinstance(geometry, int | Integral):
        return {"name": name, "size": geometry}
    return {
        "name": name,
        "grid": asdict(geometry if isinstance(geometry, Grid) else Grid(geometry)),
    }
