"""Backends in HTTP/2."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from loadtest.bench import nginx
from tests.support.backend import Backend
from tests.support.client import request
from tests.support.config import cell
from tests.support.http2 import Http2Backend, frame
from tests.support.ports import free_port, is_listening
from tests.support.programs import require_program, running
from tests.support.waiting import eventually
from tests.support.websocket import open_tunnel
from tests.support.wire import Cut, chunk


@pytest.fixture
def gateway(serve, h2_backend):
    return serve({name: cell(h2_backend.upstream, f"{name}.test") for name in ("acme", "bigco")})


def asking(gateway, target="/", **parts):
    (client := gateway.connect()).send(request(target, **parts))
    return client


def test_request_in_http_1_1_is_translated_both_ways(gateway, h2_backend):
    client = asking(
        gateway, "/a?b", method="POST", body=b"hello", headers={"X-Mixed": " 1 ", "Connection": "x-hop", "X-Hop": 1}
    )
    headers = {"x-cell-cost": "tokens=2", "x-kept": "1"}
    seen = h2_backend.accept().answer(1, b"made", status=201, headers=headers, trailers={"x-cell-cost": "tokens=3"})
    reply = client.read_reply()
    assert (reply.status, reply.body, reply.header("x-kept"), reply.trailers) == (201, b"made", "1", [])
    assert seen.headers[:4] == [
        (":method", "POST"),
        (":scheme", "http"),
        (":path", "/a?b"),
        (":authority", "acme.test"),
    ]
    assert seen.header("x-mixed") == "1" and not {"host", "x-hop", "connection"} & seen.names
    assert "x-cell-identity" in seen.names and "x-cell-cost" not in reply.names
    eventually(lambda: gateway.metric("cellgate_cost_total", unit="tokens") == 5)


def test_large_bodies_pass(gateway, h2_backend):
    body, client = os.urandom(3_000_000), gateway.connect()
    head = request(method="PUT", headers={"Transfer-Encoding": "chunked"})
    with ThreadPoolExecutor() as threads:
        reply = threads.submit(lambda: client.send(head + chunk(body) + b"0\r\n\r\n") or client.read_reply())
        backend = h2_backend.accept()
        assert backend.finish(1).body == body
        backend.answer(1, body)
        assert reply.result().body == body


def test_connection_is_shared_within_a_cell_up_to_the_backends_limit(gateway, h2_backend):
    clients = [asking(gateway) for _ in range(4)]
    backends = [h2_backend.accept(settings={3: 2}) for _ in range(2)]
    assert all(backend.finish(stream).is_ended for backend in backends for stream in (1, 3))
    for backend in backends:
        for stream in (3, 1):
            backend.answer(stream)
    assert [client.read_reply().status for client in clients] == [200] * 4
    other = asking(gateway, host="bigco.test")
    assert h2_backend.accept().answer(1).header(":authority") == "bigco.test"
    assert other.read_reply().status == 200


def test_after_goaway_only_what_was_unprocessed_is_sent_again(gateway, h2_backend):
    first, backend = asking(gateway, "/first", method="POST", body=b"1"), h2_backend.accept()
    backend.finish(1)
    second = asking(gateway, "/second", method="POST", body=b"2")
    backend.finish(3)
    backend.flush(frame(7, 0, 0, (1).to_bytes(4) + bytes(4)))
    again = h2_backend.accept()
    assert (again.finish(1).body, again.answer(1).header(":path")) == (b"2", "/second")
    backend.answer(1)
    assert [one.read_reply().status for one in (first, second)] == [200, 200]
    backend.rest(2)
    assert backend.is_closed


@pytest.mark.parametrize(("error", "status"), [(7, 200), (2, 502), (None, 502)], ids=["refused", "reset", "closed"])
def test_only_a_refused_stream_is_sent_again(gateway, h2_backend, error, status):
    client, backend = asking(gateway), h2_backend.accept()
    backend.finish(1)
    backend.reset(1, error) if error else backend.socket.close()
    if status == 200:
        backend.answer(3)
    assert client.read_reply().status == status
    assert gateway.metric("cellgate_upstream_retries_total") == (status == 200)


def test_refused_stream_goes_to_another_backend(serve, h2_backend):
    with Http2Backend() as other:
        client = asking(serve({"acme": cell(h2_backend.upstream | {"url": [other.url, h2_backend.url]})}))
        (refusing := h2_backend.accept()).finish(1)
        refusing.reset(1, 7)
        other.accept().answer(1)
        assert client.read_reply().status == 200


def test_large_head_has_a_connection_of_its_own(gateway, h2_backend):
    clients, backends = [], []
    for size in (10, 12_000):
        clients.append(asking(gateway, headers={"Cookie": "a" * size}))
        backends.append(h2_backend.accept())
        backends[-1].finish(1)
    clients.append(asking(gateway))
    for backend, stream in ((0, 1), (1, 1), (0, 3)):
        backends[backend].answer(stream)
    assert [client.read_reply().status for client in clients] == [200] * 3


def test_nginx_that_often_replaces_its_connections_costs_no_request(serve, tmp_path):
    port = free_port()
    block = f"server {{ listen 127.0.0.1:{port} http2; keepalive_requests 5; return 200; }}"
    require_program("nginx")
    with running(nginx.command(tmp_path, block), tmp_path / "log", lambda: is_listening(port)):
        health = {"path": "/up", "interval": 0.1, "failures": 1}
        upstream = {"url": f"http://127.0.0.1:{port}", "plaintext": True, "protocol": "http2", "health": health}
        gateway = serve({"acme": cell(upstream)})
        with ThreadPoolExecutor(16) as threads:
            assert set(threads.map(lambda _: gateway.ask(method="POST").status, range(1000))) == {200}
        assert "health check" not in gateway.stderr


def test_client_that_leaves_cancels_its_stream_alone(gateway, h2_backend):
    leaving, backend = asking(gateway), h2_backend.accept()
    backend.finish(1)
    staying = asking(gateway)
    leaving.close()
    backend.wait(lambda: backend.streams[1].reset == 8)
    backend.answer(3)
    assert staying.read_reply().status == 200


def test_client_that_does_not_read_holds_up_no_other(gateway, h2_backend):
    _, backend, sent = asking(gateway), h2_backend.accept(), 0
    backend.finish(1)
    backend.h2.send_headers(1, [(":status", "200")])
    while True:
        backend.rest(0 if backend.h2.local_flow_control_window(1) else 0.5)
        if not (size := backend.h2.local_flow_control_window(1)):
            break
        backend.send(1, bytes(size), ends=False)
        assert (sent := sent + size) < 30_000_000
    other = asking(gateway)
    backend.answer(3, bytes(100_000))
    assert len(other.read_reply().body) == 100_000


def test_reply_shorter_than_its_length_is_cut(gateway, h2_backend):
    client, backend = asking(gateway), h2_backend.accept()
    backend.finish(1)
    backend.h2.send_headers(1, [(":status", "200"), ("content-length", "9")])
    backend.send(1, b"half", ends=False)
    time.sleep(0.2)
    backend.send(1, b"")
    with pytest.raises(Cut):
        client.read_reply()


@pytest.mark.parametrize(
    "headers",
    [{"x": "1\r\nset-cookie: a=1"}, {"transfer-encoding": "chunked"}, {"x": "a" * 70_000}],
    ids=["line break", "framing", "large"],
)
def test_invalid_reply_is_502(gateway, h2_backend, headers):
    client = asking(gateway)
    h2_backend.accept().answer(1, headers=headers)
    assert client.read_reply().refusal == (502, "upstream_failed")


def test_backend_that_speaks_only_http_1_1_is_named_in_the_log(serve):
    with Backend(lambda one: one.read(24) and one.send(b"HTTP/1.1 400 Bad Request\r\n\r\n")) as backend:
        gateway = serve({"acme": cell(backend.upstream | {"protocol": "http2"})})
        assert gateway.ask().refusal == (503, "upstream_unavailable")
    eventually(lambda: "HTTP/2" in gateway.stderr)


def test_route_has_its_own_protocol_and_a_websocket_takes_http_1_1(serve, backend, h2_backend):
    routes = [{"path": "/rpc/**", "upstream": {"url": h2_backend.url, "protocol": "http2"}}]
    cells = {
        "acme": cell(backend.upstream | {"protocol": "http2"}, "acme.test"),
        "mixed": cell(backend.upstream | {"plaintext": True}, "mixed.test", routes=routes),
    }
    gateway = serve(cells)
    upstream = open_tunnel(client := gateway.connect(), backend)
    client.send(b"ping")
    assert upstream.read(4) == b"ping"
    asked = [asking(gateway, target, host="mixed.test") for target in ("/rpc/a", "/")]
    h2_backend.accept().answer(1)
    backend.accept().answer()
    assert [one.read_reply().status for one in asked] == [200, 200]


def test_idle_connection_is_closed_with_goaway(serve, h2_backend):
    gateway = serve({"acme": cell(h2_backend.upstream | {"keepalive_timeout": 0.3})})
    client, backend = asking(gateway), h2_backend.accept()
    backend.answer(1)
    assert client.read_reply().status == 200
    backend.rest(5)
    assert backend.is_closed and backend.goaways == [(0, 0)]


def test_explain_names_the_version(gateway):
    assert "in HTTP/2 (not contacted)" in gateway.run("explain", "http://acme.test/").stdout
