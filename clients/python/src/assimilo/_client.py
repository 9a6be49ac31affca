"""The way in to a service."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from numbers import Integral
from typing import Any

from ._bodies import encode_archive, encode_json
from ._errors import ServiceError
from ._files import File, is_file
from ._records import Grid, Json
from ._session import Session
from ._transport import Transport, path

Geometry = int | Sequence[int] | Sequence[str] | Grid | File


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

    @property
    def url(self) -> str:
        """Where the service answers."""
        return self._transport.url

    def create_session(self, name: str, groups: Mapping[str, Geometry]) -> Session:
        """Creates a session, or returns it if it exists with these groups.

        Each group is a number of parameters, a list of their names, a grid's shape, a `Grid`, or
        the path of an EGRID file or an IRAP surface.
        """
        session, at = Session(self._transport, name), path("v1", "sessions")
        if not any(map(is_file, groups.values())):
            body = {"name": name, "groups": [_group(*group) for group in groups.items()]}
            self._transport.call("POST", at, encode_json(body))
        else:
            self._transport.call("POST", at, encode_json({"name": name}))
            for group, geometry in groups.items():
                if is_file(geometry):
                    session.set_grid(group, geometry)
                else:
                    body = _group(group, geometry)
                    self._transport.call("POST", at + path(name, "groups"), encode_json(body))
        for group, geometry in groups.items():
            if names := _names(geometry):
                session.set_names(group, names)
        return session

    def session(self, name: str) -> Session:
        """A session that exists."""
        self._transport.call("GET", path("v1", "sessions", name))
        return Session(self._transport, name)

    def import_session(self, name: str, file: File) -> Session:
        """Creates a session from a file that `Session.export` wrote."""
        at = path("v1", "sessions", name, "archive")
        try:
            self._transport.call("POST", at, encode_archive(file))
        except ServiceError as refusal:
            raise ServiceError(refusal.status, refusal.code, f"{file}: {refusal.detail}") from None
        return Session(self._transport, name)

    def sessions(self) -> list[str]:
        """The names of the sessions."""
        return [item["name"] for item in self._transport.items(path("v1", "sessions"))]


def _names(geometry: Any) -> list[str]:
    is_list = isinstance(geometry, Iterable) and not is_file(geometry)
    return list(geometry) if is_list and all(isinstance(each, str) for each in geometry) else []


def _group(name: str, geometry: Any) -> Json:
    if names := _names(geometry):
        return {"name": name, "size": len(names)}
    if isinstance(geometry, int | Integral):
        return {"name": name, "size": geometry}
    return {
        "name": name,
        "grid": asdict(geometry if isinstance(geometry, Grid) else Grid(geometry)),
    }
