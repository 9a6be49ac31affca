"""What proxies and poor networks do to requests, played by small servers on loopback."""

import contextlib
import socket
import ssl
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import assimilo
import numpy as np
import pytest
import scipy.sparse as sp

TLS = Path(__file__).parents[3] / "tests/data/tls"


class Agreeing(BaseHTTPRequestHandler):
    def do_GET(self):
        body = self.receive(int(self.headers.get("Content-Length", 0)))
        self.answer(body)

    do_POST = do_DELETE = do_GET

    def receive(self, size):
        return self.rfile.read(size)

    def answer(self, body):
        self.server.seen.append((self.command, len(body), self.headers["Authorization"]))
        self.reply(200, b'{"items": []}')

    def reply(self, status, content=b"", **headers):
        self.send_response(status)
        for name, value in {"Content-Length": len(content), **headers}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *_):
        pass


@pytest.fixture
def serve(monkeypatch):
    """Gives a server's address. The client reads the environment, as for any other host."""
    monkeypatch.setattr("assimilo._connection.is_loopback", lambda _: False)
    monkeypatch.setenv("no_proxy", "localhost")
    with contextlib.ExitStack() as stack:

        def start(handler):
            server = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), handler))
            server.seen, server.handle_error = [], lambda *_: None
            threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
            stack.callback(server.shutdown)
            return f"localhost:{server.server_port}", server.seen

        yield start


def moved(status, to=""):
    class Moved(Agreeing):
        def answer(self, body):
            if self.path.startswith("/new"):
                super().answer(body)
            else:
                self.reply(status, Location=f"{to}/new{self.path}")

    return Moved


def upload(session):
    session.set_parameters("prior", "x", np.ones((100, 10)))


@pytest.mark.parametrize("status", [301, 302, 303])
@pytest.mark.parametrize("change", [upload, assimilo.Session.delete])
def test_a_redirect_that_would_lose_a_change_is_refused(serve, status, change):
    address, seen = serve(moved(status))
    session = assimilo.Client(f"http://{address}").session("s")
    with pytest.raises(assimilo.ServiceError, match=f"redirects to http://{address}/new/v1"):
        change(session)
    assert seen == [("GET", 0, None)]


@pytest.mark.parametrize("status", [307, 308])
def test_a_redirect_that_keeps_the_request_is_followed(serve, status):
    address, seen = serve(moved(status))
    upload(assimilo.Client(f"http://{address}", token="t").session("s"))
    assert seen[-1] == ("POST", 8128, "Bearer t")


@pytest.mark.parametrize(("status", "content"), [(300, b""), (304, b""), (200, b"<p>Log in")])
def test_an_answer_that_is_not_the_services_is_an_error(serve, status, content):
    class Other(Agreeing):
        def answer(self, body):
            self.reply(status, content)

    with pytest.raises(assimilo.ServiceError) as refusal:
        assimilo.Client(f"http://{serve(Other)[0]}").session("s")
    assert refusal.value.status == status


def test_the_token_beats_any_password_and_stays_with_its_server(serve, monkeypatch, tmp_path):
    (tmp_path / "netrc").write_text("default login user password word\n")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    address, seen = serve(moved(302))
    for url in (f"{address}/new", address, f"user:word@{address}/new"):
        assimilo.Client(f"http://{url}", token="t").sessions()
    assert [authorization for *_, authorization in seen] == ["Bearer t"] * 3

    elsewhere, _ = serve(moved(307, f"http://{address}"))
    assimilo.Client(f"http://{elsewhere}", token="t").sessions()
    assert seen[-1][2].startswith("Basic")


def test_an_upload_may_take_longer_than_connecting_may(serve, monkeypatch):
    class Slow(Agreeing):
        def receive(self, size):
            time.sleep(2 if size else 0)
            return super().receive(size)

    address, seen = serve(Slow)
    session = assimilo.Client(f"http://{address}", patience=0).session("s")
    monkeypatch.setattr("assimilo._transport._CONNECT_SECONDS", 0.5)
    session.set_precision("x", sp.eye_array(2_000_000, format="csr"))
    assert seen[-1][1] > 32e6


def secure(cuts):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(TLS / "test-only-cert.pem", TLS / "test-only-key.pem")

    def cut_at(moment, connection):
        if moment in cuts:
            cuts.remove(moment)
            connection.recv(4096)
            socket.socket.shutdown(connection, socket.SHUT_RDWR)
            raise ConnectionAbortedError

    class Secure(Agreeing):
        def setup(self):
            cut_at("handshake", self.request)
            self.request = context.wrap_socket(self.request, server_side=True)
            super().setup()

        def receive(self, size):
            if size:
                cut_at("upload", self.request)
            return super().receive(size)

        def finish(self):
            super().finish()
            self.request.close()

    return Secure


def test_a_secure_connection_that_is_cut_is_tried_again(serve, monkeypatch):
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(TLS / "test-only-cert.pem"))
    address, seen = serve(secure(cuts := ["handshake", "upload"]))
    session = assimilo.Client(f"https://{address}", patience=20).session("s")
    session.set_parameters("prior", "x", np.ones((20_000, 100)))
    assert (cuts, seen[-1][:2]) == ([], ("POST", 16_000_128))


@pytest.mark.parametrize("handler", [secure([]), Agreeing], ids=["untrusted", "plain"])
def test_a_server_that_is_not_secure_is_refused_at_once(serve, handler, caplog):
    with pytest.raises(assimilo.UnreachableError, match="no secure connection"):
        assimilo.Client(f"https://{serve(handler)[0]}", patience=20).sessions()
    assert "Trying again" not in caplog.text
