"""A connection to the service that loses neither a request's body nor its token on the way."""

import ssl
from typing import Any
from urllib.parse import urlsplit

import requests

from ._errors import ServiceError

_CUT = (ssl.SSLEOFError, ssl.SSLZeroReturnError, ssl.SSLSyscallError)


def is_loopback(url: str) -> bool:
    return urlsplit(url).hostname in ("127.0.0.1", "::1", "localhost")


class Connection(requests.Session):
    def __init__(self, url: str, token: str | None) -> None:
        super().__init__()
        self.trust_env, self._token = not is_loopback(url), token
        if token:
            # As a mere header, it would give way to a password from .netrc or from the URL.
            self.auth = self._sign

    def _sign(self, request: requests.PreparedRequest) -> requests.PreparedRequest:
        request.headers["Authorization"] = f"Bearer {self._token}"
        return request

    def rebuild_auth(self, prepared_request: Any, response: Any) -> None:
        """After a redirect the token stays, unless the request now goes to another server."""
        before, after = response.request.url, prepared_request.url
        if not self._token or self.should_strip_auth(before, after):  # type: ignore[no-untyped-call]
            super().rebuild_auth(prepared_request, response)  # type: ignore[no-untyped-call]

    def rebuild_method(self, prepared_request: Any, response: Any) -> None:
        """Only 307 and 308 keep a request as it is. After the others, it would go on as a GET."""
        if prepared_request.method != "GET" and response.status_code not in (307, 308):
            detail = (
                f"{response.url} redirects to {prepared_request.url}, which would lose the "
                f"{prepared_request.method}; give the client the service's new address"
            )
            raise ServiceError(response.status_code, "redirected", detail)


def is_refused_tls(error: BaseException) -> bool:
    """Whether TLS failed in a way that trying again cannot mend, unlike a cut connection."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, ssl.SSLError):
            # Some versions of Python report a cut as a plain SSLError.
            return not isinstance(cause, _CUT) and "EOF" not in str(cause)
        wrapped = (each for each in cause.args if isinstance(each, BaseException))
        cause = next(wrapped, cause.__cause__)
    return False
