"""Clients in HTTP/2, before backends in HTTP/1.1."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.admin.support import ADMIN, api
from tests.support.backend import response
from tests.support.config import cell, static, write_toml
from tests.support.http2 import fields, frame
from tests.support.waiting import eventually
from tests.support.wire import Cut, chunk


@pytest.fixture(scope="module")
def gateway(serve_module, backend, echo, obliging, pki):
    def files(*hosts):
        pair = pki.authority.issue_edge(hosts, name=f"edge-{hosts[0]}", replace=True)
        return {"cert": pair.cert, "key": pair.key}

    cells = {
        "acme": cell(backend.upstream, "acme.test"),
        "echo": cell(echo.upstream, "echo.test"),
        "bulk": cell(obliging.upstream, "bulk.test"),
        "one": cell(echo.upstream, "one.test", auth=static(ann="one")),
        "two": cell(echo.upstream, "two.test", auth=static(bob="two")),
        "slot": cell(backend.upstream | {"first_byte_timeout": 1}, "slot.test", quota={"in_flight": 1}),
        "own": cell(echo.upstream, "own.test", tls=files("own.test")),
    }
    return serve_module(cells, server={"tls": files("echo.test", "one.test", "own.test")})


@pytest.fixture
def client(gateway, connect):
    return connect(gateway)


def test_each_stream_has_its_own_cell_and_credential(gateway, client):
    asks = [("one.test", "one"), ("two.test", "two"), ("two.test", "one"), ("one.test", None), ("no.test", "one")]
    replies = [client.finish(stream) for stream in [client.begin(host=host, token=token) for host, token in asks]]
    assert [(one.seen.identity["cell"], one.seen.identity["sub"]) for one in replies[:2]] == [
        ("one", "ann"),
        ("two", "bob"),
    ]
    assert [one.refusal for one in replies[2:]] == [
        (401, "invalid_token"),
        (401, "missing_credential"),
        (404, "unknown_cell"),
    ]
    assert [gateway.logged(one)["cell"] for one in replies] == ["one", "two", "two", "one", None]


def test_one_connection_serves_the_hosts_of_its_certificate_and_no_others(gateway, connect, pki):
    shared = connect(gateway, tls=pki.client_context(), sni="echo.test")
    assert shared.socket.selected_alpn_protocol() == "h2"
    assert shared.ask(host="one.test", token="one").seen.header("x-forwarded-proto") == "https"
    assert shared.ask(host="own.test").refusal == (421, "misdirected")
    own = connect(gateway, tls=pki.client_context(), sni="own.test")
    assert [own.ask(host=host).status for host in ("own.test", "echo.test")] == [200, 421]


def test_load_balancer_may_send_any_host_and_more_streams(serve, echo, pki, connect):
    tls = {"cert": pki.backend.cert, "key": pki.backend.key}
    own = pki.authority.issue_edge(["other.test"], name="other", replace=True)
    cells = {"other": cell(echo.upstream, "other.test", tls={"cert": own.cert, "key": own.key})}
    gateway = serve(cells, server={"tls": tls, "trusted_proxies": "127.0.0.0/8"})
    client = connect(gateway, tls=pki.client_context(), sni="localhost")
    assert client.ask(host="other.test").status == 200
    assert client.h2.remote_settings.max_concurrent_streams == 1024


def test_refusals_that_are_held_back_hold_up_no_other_cell_on_the_connection(serve, echo, connect):
    cells = {
        "noisy": cell(echo.upstream, "noisy.test", auth=static(ann="key")),
        "acme": cell(echo.upstream, "acme.test"),
    }
    client = connect(serve(cells, server={"trusted_proxies": "127.0.0.0/8"}))
    assert client.ask().status == 200
    for stream in (flood := range(3, 2003, 2)):
        client.h2.send_headers(stream, fields(host="noisy.test"), end_stream=True)
    assert client.ask().status == 200
    client.finish(flood[-1])
    assert client.arrivals.index(2003) < client.arrivals.index(flood[-1])


def test_preface_in_pieces_is_recognised_and_a_post_is_not_taken_for_it(gateway):
    for pieces, start in (
        ([b"P", b"RI * HTTP/2.0\r\n\r\n", b"SM\r\n\r\n"], b"\0\0"),
        ([b"P", b"OST / HTTP/1.0\r\n\r\n"], b"HT"),
    ):
        plain = gateway.connect()
        for piece in pieces:
            plain.send(piece)
            time.sleep(0.05)
        assert plain.read(2) == start


def test_it_works_behind_the_proxy_protocol(serve, echo, connect):
    gateway = serve({"acme": cell(echo.upstream)}, server={"proxy_protocol": True, "trusted_proxies": "127.0.0.0/8"})
    client = connect(gateway, first=b"PROXY TCP4 203.0.113.9 10.0.0.1 1000 80\r\n")
    assert client.ask().seen.header("x-forwarded-for") == "203.0.113.9"


@pytest.mark.parametrize("how", ["setting", "no codec"])
def test_without_it_both_ports_serve_http_1_1(serve, echo, pki, tmp_path, how):
    (tmp_path / "ngh2.py").write_text("raise ImportError")
    env = {"PYTHONPATH": f"{tmp_path}:{os.getcwd()}"} if how == "no codec" else None
    server = {"http2": how != "setting", "tls": {"cert": pki.backend.cert, "key": pki.backend.key}}
    gateway = serve({"acme": cell(echo.upstream)}, server=server, env=env)
    (context := pki.client_context()).set_alpn_protocols(["h2", "http/1.1"])
    secure = gateway.connect(tls=context, sni="localhost")
    assert (secure.socket.selected_alpn_protocol(), secure.ask().status) == ("http/1.1", 200)
    (plain := gateway.connect()).send(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")
    assert plain.read_reply().status == 400
    assert ("HTTP/2 needs the package ngh2" in gateway.stderr) == (how == "no codec")
    write_toml(gateway.file, gateway.config | {"cells": {"acme": cell(echo.upstream | {"protocol": "http2"})}})
    assert ("cellgate[http2]" in gateway.run("check").stderr) == (how == "no codec")


def test_cookies_are_joined_and_our_fields_cannot_be_forged(client):
    forged = [
        (name, "forged") for name in ("x-cell-identity", "x_cell_identity", "x-forwarded-for", "transfer_encoding")
    ]
    seen = client.ask(
        host="echo.test", headers=[("cookie", "a=1"), ("te", "trailers"), ("cookie", "b=2"), *forged]
    ).seen
    assert (seen.header("cookie"), seen.header("host"), seen.header("te")) == ("a=1; b=2", "echo.test", None)
    assert "forged" not in str(seen.headers)


def replaced(name, value):
    return [(key, value if key == name else old) for key, old in fields(method="POST")]


BAD_HEADS = {
    "line break in a value": fields(headers={"x": "1\r\ncontent-length: 5"}),
    "line feed in a name": fields(headers={"x\ntransfer-encoding": "chunked"}),
    "colon in a name": fields(headers={"transfer-encoding:chunked": "1"}),
    "NUL in a value": fields(headers={"x": "a\0b"}),
    "capitals": fields(headers={"Transfer-Encoding": "chunked"}),
    "transfer-encoding": fields(headers={"transfer-encoding": "chunked"}),
    "connection": fields(headers={"connection": "x-cell-identity"}),
    "upgrade": fields(headers={"upgrade": "websocket"}),
    "length with no body": fields(headers={"content-length": "5"}),
    "two lengths": fields(headers=[("content-length", "0"), ("content-length", "0")]),
    "signed length": fields(headers={"content-length": "+0"}),
    "another host": fields(headers={"host": "echo.test"}),
    "two paths": [*fields(), (":path", "/admin")],
    "space in the path": replaced(":path", "/ HTTP/1.1"),
    "URL as the path": replaced(":path", "http://acme.test/"),
    "fragment": replaced(":path", "/a#b"),
    "star": [(":method", "OPTIONS"), *replaced(":path", "*")[1:]],
    "space in the method": replaced(":method", "GET /admin"),
    "user in the authority": replaced(":authority", "echo.test@acme.test"),
    "other scheme": replaced(":scheme", "ftp"),
    "CONNECT": [(":method", "CONNECT"), (":authority", "acme.test:443")],
}


@pytest.mark.parametrize("name", BAD_HEADS)
def test_head_that_could_change_the_framing_reaches_no_backend(client, backend, name):
    stream = client.begin(raw=BAD_HEADS[name])
    client.wait(lambda: client.goaways or client.streams[stream].status or client.streams[stream].reset)
    assert client.streams[stream].status == 400 or client.streams[stream].reset == 1 or client.goaways[0][0] == 1
    assert backend.heard_nothing()


@pytest.mark.parametrize("pieces", [[b"12345", b"6"], [b"123", b""], [b"123", b"456"]])
def test_body_that_belies_its_length_is_never_whole_upstream(client, backend, pieces):
    stream = client.begin(method="POST", headers={"content-length": "5"}, ends=False)
    upstream = backend.accept()
    client.send(stream, pieces[0], ends=False)
    time.sleep(0.1)
    client.send(stream, pieces[1])
    with pytest.raises(Cut):
        upstream.read_request()


@pytest.mark.parametrize("has_length", [False, True])
def test_large_bodies_pass_both_ways_and_trailers_only_back(client, backend, has_length):
    body = os.urandom(3_000_000)
    headers = {"expect": "100-continue"} | ({"content-length": str(len(body))} if has_length else {})
    stream = client.begin(method="PUT", headers=headers, ends=False)
    reply = response(None, headers={"Transfer-Encoding": "chunked"}) + chunk(body)
    with ThreadPoolExecutor() as threads:
        answered = threads.submit(
            lambda: backend.accept().answer(reply + b"0\r\nX-Sum: 7\r\nX-Cell-Cost: tokens=1\r\n\r\n")
        )
        client.wait(lambda: client.streams[stream].interim == [100])
        client.send(stream, body, ends=False)
        client.h2.send_headers(stream, [("x-cell-identity", "forged")], end_stream=True)
        client.flush()
        got = client.finish(stream)
    assert (got.body == body, got.trailers) == (True, [("x-sum", "7")])
    assert answered.result().body == body and b"forged" not in backend.received


def test_reset_frees_the_slot_and_cancels_the_backends_request(gateway, client, backend):
    stream = client.begin("/first", host="slot.test")
    (upstream := backend.accept()).read_request()
    assert client.ask(host="slot.test").refusal == (429, "too_many_in_flight")
    client.reset(stream)
    assert upstream.is_closed()
    eventually(lambda: gateway.access_log(path="/first", status=499))
    assert client.ask(host="slot.test").refusal == (504, "upstream_timeout")


def test_early_refusal_stops_the_upload_and_keeps_the_connection(client):
    stream = client.begin(method="POST", host="one.test", ends=False)
    client.wait(lambda: client.streams[stream].reset == 0)
    assert client.streams[stream].refusal == (401, "missing_credential") and client.streams[stream].is_ended
    assert client.ask(host="echo.test", method="HEAD").status == 200


def test_reply_that_the_backend_cuts_is_reset(client, backend):
    stream = client.begin()
    (upstream := backend.accept()).answer(response(None, headers={"Transfer-Encoding": "chunked"}) + chunk(b"half"))
    upstream.close()
    got = client.finish(stream)
    assert (got.body, got.is_ended, got.reset) == (b"half", False, 2)


def test_stream_that_is_not_read_holds_up_no_other_and_is_not_buffered(gateway, client):
    stalled = client.begin(host="bulk.test", headers={"x-size": "30000000"})
    client.unread.add(stalled)
    client.wait(lambda: len(client.streams[stalled].body) == 65535)
    assert len(client.ask(host="bulk.test", headers={"x-size": "2000000"}).body) == 2_000_000
    client.reset(stalled)
    assert gateway.logged(client.streams[stalled])["bytes_out"] < 1_000_000


def test_upload_that_is_not_read_holds_up_no_other(client, backend):
    stalled, sent = client.begin(method="PUT", ends=False), 0
    backend.accept()
    while True:
        client.rest(0 if client.h2.local_flow_control_window(stalled) else 0.5)
        if not (size := client.h2.local_flow_control_window(stalled)):
            break
        client.send(stalled, bytes(size), ends=False)
        assert (sent := sent + size) < 30_000_000
    assert len(client.ask(method="PUT", host="echo.test", body=b"x" * 500_000).seen.body) == 500_000


def test_two_downloads_share_a_narrow_connection(client):
    streams = [client.begin(host="bulk.test", headers={"x-size": "8000000"}) for _ in range(2)]
    for stream in streams:
        client.h2.increment_flow_control_window(10**8, stream)
    client.wait(lambda: any(client.streams[one].is_ended for one in streams))
    assert min(len(client.streams[one].body) for one in streams) > 1_000_000


def test_revocation_cuts_only_that_actors_stream(serve, backend, connect):
    gateway = serve({"acme": cell(backend.upstream, auth=static(ann="ann", bob="bob"))}, **ADMIN)
    client, streams, upstreams = connect(gateway), [], []
    for token in ("ann", "bob"):
        streams.append(client.begin(token=token))
        upstreams.append(backend.accept())
        upstreams[-1].answer(response(None, headers={"Transfer-Encoding": "chunked"}) + chunk(b"a"))
    client.wait(lambda: all(client.streams[one].body for one in streams))
    assert api(gateway, "POST", "/acme/revocations", {"actor": "ann"}).status < 300
    assert client.finish(streams[0]).reset == 2
    upstreams[1].send(b"0\r\n\r\n")
    assert client.finish(streams[1]).is_ended


def test_stop_says_goaway_and_finishes_what_was_begun(serve, backend, connect):
    gateway = serve({"acme": cell(backend.upstream)})
    stream = (client := connect(gateway)).begin()
    (upstream := backend.accept()).read_request()
    gateway.process.terminate()
    client.wait(lambda: len(client.goaways) == 2)
    assert client.goaways == [(0, 2**31 - 1), (0, stream)]
    upstream.send(response(b"x" * 200_000))
    assert len(client.finish(stream).body) == 200_000
    assert gateway.process.wait(5) == 0


# Each connection's bounds.


def test_streams_past_the_limit_are_refused(gateway, client):
    heads = [frame(1, 5, 1 + 2 * at, client.h2.encoder.encode(fields("/hang", host="bulk.test"))) for at in range(140)]
    client.flush(b"".join(heads))
    eventually(lambda: gateway.in_flight("bulk") == 128)
    client.socket.close()
    eventually(lambda: gateway.in_flight("bulk") == 0)


def test_large_head_costs_its_stream_and_a_huge_one_the_connection(client):
    assert client.ask(host="echo.test", headers={"x": "a" * 70_000}).refusal == (431, "headers_too_large")
    assert client.ask(host="echo.test", headers={f"x{at}": "1" for at in range(300)}).status == 431
    assert client.ask("/" + "a" * 20_000, host="echo.test").status == 414
    assert client.ask(host="echo.test", headers=[("cookie", f"c{at}=1") for at in range(300)]).status == 200
    client.begin(host="echo.test", headers=[("x", "a" * 4000)] * 100)  # A few bytes each, after the first.
    client.wait(lambda: client.goaways)
    assert client.goaways[0][0] == 11


FLOODS = {
    "empty DATA": frame(0, 0, 1),
    "PING": frame(6, 0, 0, bytes(8)),
    "SETTINGS": frame(4, 0, 0),
    "PRIORITY": frame(2, 0, 1, b"\0\0\0\0\1"),
    "unknown": frame(99, 0, 0),
}


@pytest.mark.parametrize("kind", FLOODS)
def test_frames_that_carry_nothing_end_the_connection(gateway, client, kind):
    client.begin(method="POST", host="bulk.test", ends=False)
    client.flush(FLOODS[kind] * 200)
    assert client.ask(host="echo.test").status == 200
    client.flush(FLOODS[kind] * 3000)
    client.rest(3)
    assert client.is_closed and gateway.ask(host="echo.test").status == 200


def test_endless_head_ends_the_connection(client):
    client.flush(frame(1, 0, 1, b"\x82") + frame(9, 0, 1) * 50)
    client.rest(3)
    assert client.is_closed and client.goaways[0][0] == 11


def test_requests_that_are_reset_at_once_end_in_goaway(gateway, client, backend):
    head, cancel = fields(host="acme.test"), (8).to_bytes(4)
    pairs = (frame(1, 5, at, client.h2.encoder.encode(head)) + frame(3, 0, at, cancel) for at in range(1, 6000, 2))
    client.flush(b"".join(pairs))
    client.wait(lambda: client.goaways)
    assert client.goaways[0][1] < 2500 and len(backend.connections) < 10


def test_idle_connection_and_unread_reply_are_ended_in_time(serve, obliging, connect):
    gateway = serve({"acme": cell(obliging.upstream)}, server={"keepalive_timeout": 0.5, "head_timeout": 0.5})
    silent, client = connect(gateway), connect(gateway, settings={4: 0})
    assert client.ask(headers={"x-size": "100"}).reset == 8
    for one in (silent, client):
        one.rest(3)
        assert one.is_closed and one.goaways[0][0] == 0


def test_connection_with_the_most_unread_replies_gives_way(serve, obliging, connect):
    gateway = serve({"acme": cell(obliging.upstream)}, server={"trusted_proxies": "127.0.0.0/8", "access_log": False})
    modest, *greedy = [connect(gateway, settings={4: 0}) for _ in range(6)]
    waiting = modest.begin(headers={"x-size": "100"})
    for client in greedy:
        for _ in range(10):
            streams = [client.begin(headers={"x-size": "60000"}) for _ in range(100)]
            client.wait(lambda: client.is_closed or client.streams[streams[-1]].status)  # noqa: B023
            if client.is_closed:
                break
    eventually(lambda: "has the most replies unread" in gateway.stderr)
    modest.open_window(100, waiting)
    modest.flush()
    assert len(modest.finish(waiting).body) == 100


def test_worker_holds_no_more_requests_than_it_would_connections(serve, obliging, connect):
    gateway = serve({"acme": cell(obliging.upstream)}, server={"max_connections": 20})
    client = connect(gateway)
    streams = [client.begin("/hang") for _ in range(25)]
    assert [client.finish(one).reset for one in streams[20:]] == [7] * 5
    assert gateway.in_flight() == 20
