import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime

import pytest

from tests.admin.support import ADMIN, api
from tests.support.backend import response
from tests.support.client import request
from tests.support.config import cell, static
from tests.support.waiting import eventually
from tests.support.websocket import open_tunnel
from tests.support.wire import Cut, chunk

FORBIDDEN, INVALID = (403, "forbidden"), (401, "invalid_token")


def revoke(gateway, **what):
    assert api(gateway, "POST", "/acme/revocations", what).status == 201


def open_stream(gateway, backend, **parts):
    client = gateway.connect()
    client.send(request(**parts))
    upstream = backend.accept()
    upstream.answer(response(None, headers={"Content-Type": "text/event-stream", "Transfer-Encoding": "chunked"}))
    return client, upstream, client.read_head()


def flows(client, upstream, _):
    upstream.send(chunk(b"data"))
    return client.read_body(4) == b"data"


def assert_cut(client, upstream, reply):
    with pytest.raises(Cut):
        client.finish(reply)
    assert upstream.is_closed()


def test_revocation_reaches_every_worker_of_every_replica_and_outlives_a_restart(engine, serve, obliging, provider):
    cells = {
        "acme": cell(obliging.upstream, "acme.test", auth={"oidc": provider.oidc()}),
        "globex": cell(obliging.upstream, "globex.test", auth=static(alice="at-globex")),
    }
    one, two = (serve(cells, **engine.tables(workers=workers), **ADMIN) for workers in (1, 2))
    alice, stolen, other = provider.mint("alice"), provider.mint("bob", jti="t1"), provider.mint("bob", jti="t2")

    def answers(token):
        return {two.ask(token=token).refusal for _ in range(16)}

    assert answers(alice) == answers(stolen) == {(200, None)}
    revoke(one, actor="alice")
    revoke(one, jti="t1")
    assert (one.ask(token=alice).refusal, one.ask(token=stolen).refusal) == (FORBIDDEN, INVALID)
    eventually(lambda: answers(alice) == {FORBIDDEN} and answers(stolen) == {INVALID})
    assert answers(other) == {(200, None)}
    assert two.ask(host="globex.test", token="at-globex").status == 200

    assert api(two, "DELETE", "/acme/revocations?jti=t1").status == 204
    eventually(lambda: one.ask(token=stolen).status == 200)
    assert one.stop() == 0
    assert one.start().ask(token=alice).refusal == FORBIDDEN


def test_revocations_hold_while_the_store_is_down_and_after_it_loses_its_data(valkey, serve, obliging):
    cells = {"acme": cell(obliging.upstream, auth=static(alice="a", bob="b"))}
    gateway = serve(cells, store=valkey.table, **ADMIN)
    revoke(gateway, actor="alice")
    with valkey.down():
        assert (gateway.ask(token="a").refusal, gateway.ask(token="b").status) == (FORBIDDEN, 200)
        assert api(gateway, "POST", "/acme/revocations", {"actor": "bob"}).refusal == (503, "store_unavailable")
    valkey.client.flushall()
    (kept,) = eventually(lambda: api(gateway, "GET", "/acme/revocations").json().get("revocations"))
    assert kept["value"] == "alice" and gateway.ask(token="a").refusal == FORBIDDEN
    assert api(gateway, "DELETE", "/acme/revocations?actor=alice").status == 204
    assert gateway.ask(token="a").status == 200


def test_erasure_removes_revocations_from_every_file_of_the_store(serve, obliging):
    gateway = serve(**ADMIN)
    table = cell(obliging.upstream, "acme.test", state="active", auth=static(**{"ada@example.com": "a"}))

    def holders():
        files = [path for path in (gateway.folder / "state").rglob("*") if path.is_file()]
        return [path.name for path in files if b"acme:" in path.read_bytes()]

    assert api(gateway, "PUT", "/acme", table).status == 201
    revoke(gateway, actor="ada@example.com")
    revoke(gateway, actor="eve@example.com")
    assert "cellgate.db-wal" in holders()
    assert api(gateway, "POST", "/acme/erase").json()["removed"]["revocations"] == 2
    assert holders() == []
    assert api(gateway, "PUT", "/acme", table).status == 201
    assert gateway.ask(token="a").status == 200


@pytest.fixture(scope="module")
def gateway(serve_module, backend, obliging, idp):
    routes = [{"path": "/quick", "upstream": obliging.url}]
    upstream = backend.upstream | {"plaintext": True}
    strict = {"oidc": idp.oidc("strict"), "close_expired_streams": True}
    cells = {
        "acme": cell(upstream, "acme.test", auth={"oidc": idp.oidc()}, routes=routes),
        "strict": cell(upstream, "strict.test", auth=strict),
    }
    return serve_module(cells, **ADMIN)


def test_revocation_ends_the_actors_streams_and_requests_and_nobody_elses(gateway, backend, idp):
    stream = open_stream(gateway, backend, token=idp.mint("mallory"))
    stolen = open_stream(gateway, backend, token=idp.mint("bob", jti="stolen"))
    kept = open_stream(gateway, backend, token=idp.mint("bob", jti="kept"))
    tunnel = open_tunnel(socket := gateway.connect(), backend, token=idp.mint("mallory"))
    (waiting := gateway.connect()).send(request(token=idp.mint("mallory")))
    backend.accept().read_request()

    revoke(gateway, actor="mallory")
    assert_cut(*stream)
    assert socket.is_closed() and tunnel.is_closed()
    assert waiting.read_reply().refusal == FORBIDDEN
    assert flows(*stolen)
    revoke(gateway, jti="stolen")
    assert_cut(*stolen)
    assert flows(*kept) and gateway.in_flight() <= 1


def test_stream_ends_with_its_token_only_where_the_cell_asks(gateway, backend, idp):
    lasting = open_stream(gateway, backend, host="strict.test", token=idp.mint(aud="strict"))
    lax = open_stream(gateway, backend, token=idp.mint(ttl=2))
    strict = open_stream(gateway, backend, host="strict.test", token=idp.mint(aud="strict", ttl=3))
    assert flows(*strict)
    assert_cut(*strict)
    assert flows(*lax) and flows(*lasting)


def test_revocation_with_a_ttl_ends_by_itself(gateway, idp):
    token = idp.mint("paused")
    revoke(gateway, actor="paused", ttl="1s")
    assert gateway.ask("/quick", token=token).refusal == FORBIDDEN
    eventually(lambda: gateway.ask("/quick", token=token).status == 200)


@pytest.mark.parametrize(
    "table",
    [{}, {"actor": "a", "jti": "b"}, {"actor": ""}, {"actor": ["a"]}, {"actor": "a", "ttl": 0}, {"jti": "x" * 5000}],
)
def test_unclear_revocation_is_refused(gateway, table):
    assert api(gateway, "POST", "/acme/revocations", table).refusal == (400, "bad_request")


def test_command_revokes_lists_and_lifts(gateway, idp):
    def run(*arguments):
        command = [sys.executable, "-m", "gateway", "revoke", "acme", *arguments]
        return subprocess.run(command, cwd=gateway.folder, env=gateway.env, capture_output=True, text=True)

    token = idp.mint(name := "auth0|zoë+1 #&?")
    (made,) = json.loads(run("--actor", f"{name} ", "--ttl", "1h", "--json").stdout)["revocations"]
    assert datetime.fromisoformat(made["until"]) > datetime.fromtimestamp(time.time() + 3500, UTC)
    assert gateway.ask("/quick", token=token).refusal == FORBIDDEN
    assert name in run("--list").stdout
    assert run("--actor", name, "--lift").returncode == 0
    assert gateway.ask("/quick", token=token).status == 200
    assert "is not revoked" in run("--actor", name, "--lift").stderr


def test_replica_that_starts_without_the_store_is_not_ready_until_it_knows_the_revocations(valkey, serve, obliging):
    gateway = serve({"acme": cell(obliging.upstream, auth=static(alice="a"))}, store=valkey.table, **ADMIN)
    revoke(gateway, actor="alice")
    assert gateway.stop() == 0

    def readiness():
        with suppress(OSError, Cut):
            return gateway.admin("/readyz").status

    with ThreadPoolExecutor(1) as pool:
        with valkey.down():
            starting = pool.submit(gateway.start)
            assert eventually(readiness) == 503
            assert gateway.ask(token="a").refusal == FORBIDDEN
        starting.result()
    assert gateway.ask(token="a").refusal == FORBIDDEN
