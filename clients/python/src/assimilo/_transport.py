"""HTTP with retries. Every request of the service is safe to send again."""

import logging
import os
import random
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar
from urllib.parse import quote

import requests
import urllib3

from ._bodies import Body
from ._connection import Connection, is_refused_tls
from ._errors import ServiceError, UnreachableError
from ._records import Json

T = TypeVar("T")

log = logging.getLogger("assimilo")

_BUSY = (408, 429, 502, 503, 504)
_BROKEN = (
    requests.ConnectionError,
    requests.Timeout,
    requests.exceptions.ChunkedEncodingError,
    urllib3.exceptions.HTTPError,
)
_CONNECT_SECONDS, _SILENCE_SECONDS = 30, 3600
# A body up to this size fits in a socket's buffer, so sending it never waits.
_BUFFERED_BYTES = 1 << 14


def path(*parts: object) -> str:
    return "".join("/" + quote(str(part), safe="") for part in parts)


def _json(reply: requests.Response) -> Json:
    try:
        return dict(reply.json()) if reply.content else {}
    except (ValueError, TypeError):
        detail = f"what answers at {reply.url} is not the service: {reply.text[:100]!r}"
        raise ServiceError(reply.status_code, "http", detail) from None


def _refusal(reply: requests.Response) -> ServiceError:
    try:
        problem = reply.json()
        return ServiceError(reply.status_code, problem["code"], problem["detail"])
    except (ValueError, KeyError, TypeError):
        return ServiceError(reply.status_code, "http", reply.text[:300] or reply.reason)


class Transport:
    def __init__(self, url: str, token: str | None, patience: float) -> None:
        self.url, self._token, self._patience = url.rstrip("/"), token, patience
        self._local = threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return Transport, (self.url, self._token, self._patience)

    def _http(self) -> Connection:
        """This thread's own: neither other threads nor forked processes can share one."""
        if getattr(self._local, "process", None) != os.getpid():
            self._local.process, self._local.http = os.getpid(), Connection(self.url, self._token)
        http: Connection = self._local.http
        return http

    def call(
        self, verb: str, at: str, body: Body | None = None, query: Mapping[str, Any] | None = None
    ) -> Json:
        return self._send(verb, at, body, query, "application/json", _json)

    def fetch(
        self,
        at: str,
        accept: str,
        read: Callable[[requests.Response], T],
        query: Mapping[str, Any] | None = None,
    ) -> T:
        return self._send("GET", at, None, query, accept, read)

    def items(self, at: str) -> Iterator[Json]:
        page = self.call("GET", at)
        yield from page["items"]
        while page.get("next"):
            page = self.call("GET", at, query={"after": page["next"]})
            yield from page["items"]

    def _send(
        self,
        verb: str,
        at: str,
        body: Body | None,
        query: Mapping[str, Any] | None,
        accept: str,
        read: Callable[[requests.Response], T],
    ) -> T:
        headers = {"Accept": accept, "Accept-Encoding": "identity"}
        if body is not None:
            headers["Content-Type"] = body.media_type
        # requests gives each write the time of connecting, and a slow upload needs far more.
        is_large = body is not None and body.size > _BUFFERED_BYTES
        timeout = (_SILENCE_SECONDS if is_large else _CONNECT_SECONDS, _SILENCE_SECONDS)
        deadline, pause = None, 0.1
        while True:
            failure: Exception
            asked = 0.0
            try:
                with self._http().request(
                    verb,
                    self.url + at,
                    data=body,
                    params=query,
                    headers=headers,
                    stream=True,
                    timeout=timeout,
                ) as reply:
                    if 200 <= reply.status_code < 300:
                        return read(reply)
                    failure = _refusal(reply)
                    if reply.status_code not in _BUSY:
                        raise failure
                    retry_after = reply.headers.get("Retry-After", "")
                    asked = float(retry_after) if retry_after.isdigit() else 0.0
            except requests.TooManyRedirects as error:
                raise UnreachableError(f"{self.url} redirects without end") from error
            except _BROKEN as error:
                if is_refused_tls(error):
                    cause = f"no secure connection to {self.url}: {error}"
                    raise UnreachableError(cause) from error
                failure = UnreachableError(f"no answer from {self.url}; is the service running?")
                failure.__cause__ = error
            if deadline is None:
                deadline = time.monotonic() + self._patience
                log.warning("%s Trying again for %g s.", failure, self._patience)
            left = deadline - time.monotonic()
            if left <= 0:
                raise failure
            # A generator of its own leaves the user's seeded draws alone.
            time.sleep(min(left, max(asked, pause * random.SystemRandom().uniform(0.5, 1.0))))
            pause = min(2 * pause, 10.0)
