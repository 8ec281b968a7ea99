"""The TLS listener."""

import ssl

import pytest

from tests.support.backend import response
from tests.support.client import Client, request
from tests.support.config import cell
from tests.support.websocket import open_tunnel
from tests.support.wire import Cut, chunk


@pytest.fixture(scope="module")
def gateway(serve_module, backend, echo, pki):
    def files(*hosts):
        pair = pki.authority.issue_edge(hosts, name=f"edge-{hosts[0]}", replace=True)
        return {"cert": pair.cert, "key": pair.key}

    cells = {
        "acme": cell(backend.upstream, "acme.test"),
        "echo": cell(echo.upstream, "echo.test"),
        "own": cell(echo.upstream, "own.test", "*.own.test", tls=files("own.test", "*.own.test")),
    }
    return serve_module(cells, server={"tls": files("default.test", "acme.test", "echo.test")})


@pytest.fixture
def client(gateway, pki):
    return gateway.connect(tls=pki.client_context(), sni="acme.test")


@pytest.mark.parametrize(
    ("sni", "served"),
    [
        ("own.test", "own.test"),
        ("OWN.test", "own.test"),
        ("eu.own.test", "own.test"),
        ("echo.test", "default.test"),
        ("nobody.test", "default.test"),
        (None, "default.test"),
    ],
)
def test_sni_picks_the_cells_certificate_or_else_the_default(gateway, pki, sni, served):
    context = pki.client_context()
    context.check_hostname = False
    assert ("DNS", served) in gateway.connect(tls=context, sni=sni).socket.getpeercert()["subjectAltName"]


def test_backend_is_told_which_listener_the_client_used(gateway, client):
    assert client.ask(host="echo.test").seen.header("x-forwarded-proto") == "https"
    assert gateway.ask(host="echo.test").seen.header("x-forwarded-proto") == "http"


def test_tls_1_2_is_served(gateway, pki):
    context = pki.client_context()
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    assert gateway.connect(tls=context, sni="own.test").ask(host="own.test").seen.identity["cell"] == "own"


def test_plain_http_on_the_tls_port_reaches_no_backend(gateway, backend):
    with Client(gateway.tls_port) as client:
        client.send(request())
        assert b" 200 " not in client.read_until_closed()
    assert backend.heard_nothing()


def test_large_reply_is_whole_before_the_connection_closes(client):
    body = b"x" * 5_000_000
    assert client.ask(method="PUT", host="echo.test", headers={"Connection": "close"}, body=body).seen.body == body


def test_client_that_sends_all_of_30_mb_first_still_reads_our_refusal(client):
    assert client.ask(method="POST", host="nobody.test", body=bytes(30_000_000)).status == 404


def test_close_delimited_reply_ends_with_close_notify(client, backend):
    client.send(request(version="1.0"))
    backend.accept().answer(response(None, headers={"Transfer-Encoding": "chunked"}) + chunk(b"all") + chunk(b""))
    assert client.read_reply().body == b"all"


def test_cut_reply_ends_without_close_notify(client, backend):
    client.send(request(version="1.0"))
    upstream = backend.accept()
    upstream.answer(response(None) + b"half")
    reply = client.read_head()
    upstream.close()
    with pytest.raises(Cut):
        client.finish(reply)


def test_client_that_leaves_frees_the_backends_connection(client, backend):
    client.send(request())
    upstream = backend.accept()
    upstream.read_request()
    client.close()
    assert upstream.is_closed()


def test_websocket_is_tunnelled(client, backend):
    upstream = open_tunnel(client, backend)
    client.send(b"ping")
    upstream.send(upstream.read(4).upper())
    assert client.read(4) == b"PING"
