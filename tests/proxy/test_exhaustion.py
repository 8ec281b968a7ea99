"""Whatever holds the gateway up ends in a state that is bounded and logged, and the gateway comes back from it."""

import json
import os
import re
import resource
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pytest

from gateway.telemetry.output import MAX_WAITING_BYTES
from tests.catalog.support import put
from tests.support.backend import Backend, answer_as_asked, response
from tests.support.client import request
from tests.support.config import cell, static
from tests.support.gateway import Gateway
from tests.support.records import cellgate
from tests.support.traffic import OK, hang, send_many
from tests.support.waiting import eventually
from tests.support.wire import Cut

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

CROWD = 20
DESCRIPTORS = 160
LONG_PATH = "/" + '"' * 1000  # The log keeps about this much of a path, and a quote takes two bytes there.
LINE_BYTES = 2000


@pytest.fixture(scope="module")
def impatient(serve_module, obliging):
    acme = cell(obliging.upstream | {"idle_timeout": 0.5}, "acme.test", quota={"in_flight": CROWD})
    server = {"head_timeout": 0.5, "body_timeout": 0.5, "keepalive_timeout": 1, "linger_timeout": 0.5}
    return serve_module({"acme": acme}, server=server)


def has_let_go(gateway):
    return gateway.metric("cellgate_connections") == gateway.in_flight() == 0


@pytest.mark.parametrize(
    ("start", "status", "cell_id"),
    [
        (request()[:-2], 408, None),
        (request(method="POST", body=bytes(100))[:-1], 408, "acme"),
        (request(headers={"X-Size": 8_000_000}), 200, "acme"),
    ],
    ids=["head", "body", "reply"],
)
def test_clients_that_stall_are_logged_and_lose_their_slots_and_sockets(impatient, start, status, cell_id):
    for _ in range(CROWD):
        impatient.connect().send(start)
    eventually(lambda: len(impatient.access_log(reason="request_timeout", status=status, cell=cell_id)) == CROWD)
    eventually(lambda: has_let_go(impatient))
    assert send_many([impatient] * CROWD, 1) == {OK: CROWD}


def test_client_that_reads_none_of_many_small_replies_is_logged_and_closed(impatient):
    """Each request has ended well by then, so the access log has nothing to say of it."""
    impatient.connect(source="127.0.0.2").send(request(headers={"X-Size": 10_000}) * 1000)
    eventually(lambda: "127.0.0.2 did not read its replies" in impatient.stderr)
    eventually(lambda: has_let_go(impatient))
    assert impatient.ask().status == 200


@contextmanager
def logging_to_a_pipe(folder, backend):
    reader, writer = os.pipe()
    gateway = Gateway(folder, {"cells": {"acme": cell(backend.upstream)}}).start(writer)
    os.close(writer)
    with open(reader, "rb") as pipe:
        try:
            yield gateway, pipe
        finally:
            assert gateway.stop() == 0


def overflow(gateway):
    """Returns how many requests that took."""
    sent = 0
    while not gateway.metric("cellgate_log_lines_dropped_total"):
        assert send_many([gateway], 500, target=LONG_PATH) == {OK: 500}
        sent += 500
        assert sent * LINE_BYTES < 2 * MAX_WAITING_BYTES
    return sent


def test_blocked_access_log_drops_lines_says_so_and_resumes(tmp_path, obliging):
    with ThreadPoolExecutor() as threads, logging_to_a_pipe(tmp_path, obliging) as (gateway, pipe):
        sent = overflow(gateway)
        eventually(lambda: "standard output is not being read" in gateway.stderr)
        text = threads.submit(pipe.read)
        dropped = int(eventually(lambda: re.search(r"output is being written again; (\d+) lines", gateway.stderr))[1])
        assert dropped == gateway.metric("cellgate_log_lines_dropped_total")
        assert gateway.ask("/afterwards").status == 200
        gateway.stop()
        paths = [json.loads(line)["path"] for line in text.result().splitlines()]
    assert (len(paths), paths[-1]) == (sent - dropped + 1, "/afterwards")
    assert gateway.stderr.count("standard output") == 2


def test_blocked_access_log_does_not_keep_the_gateway_from_stopping(tmp_path, obliging):
    with logging_to_a_pipe(tmp_path, obliging) as (gateway, _):
        assert send_many([gateway], 100, target=LONG_PATH) == {OK: 100}
        assert gateway.stop() == 0


def test_access_log_whose_reader_has_gone_is_reported_once(tmp_path, obliging):
    with logging_to_a_pipe(tmp_path, obliging) as (gateway, pipe):
        pipe.close()
        for count in (1, 2):
            assert gateway.ask().status == 200
            eventually(lambda count=count: gateway.metric("cellgate_log_lines_dropped_total") == count)
    assert gateway.stderr.count("standard output cannot be written (Broken pipe)") == 1


class Cramped(Gateway):
    def _command(self, name):
        return ["sh", "-c", f'ulimit -n {DESCRIPTORS} && exec "$@"', "sh", *super()._command(name)]


@pytest.fixture
def cramped(tmp_path):
    with Backend(answer_as_asked) as backend:
        for name in ("acme", "other"):
            put(tmp_path, name, cell(backend.upstream, f"{name}.test"))
        with Cramped(tmp_path, {"server": {"head_timeout": 60, "cells_dir": "cells"}}) as gateway:
            yield gateway


def test_more_idle_clients_than_descriptors_leave_room_for_backends_and_the_admin_port(cramped):
    for _ in range(2 * DESCRIPTORS):
        cramped.connect()
    callers = [cramped.connect() for _ in range(4)]
    for caller in callers:
        caller.send(request("/hang"))
    assert cramped.ask(host="other.test").status == 200
    eventually(lambda: cramped.in_flight() == len(callers))
    assert all(caller.is_quiet(0.05) for caller in callers)
    assert cramped.stderr.count("raise `ulimit -n`") == 1
    assert "cannot be reached" not in cramped.stderr


def test_more_requests_than_descriptors_wait_and_leave_room_for_another_cell(cramped):
    clients = [cramped.connect() for _ in range(DESCRIPTORS * 2 // 3)]
    eventually(lambda: cramped.metric("cellgate_connections") == len(clients))
    for client in clients:
        client.send(request("/hang"))
    eventually(lambda: cramped.in_flight() == DESCRIPTORS * 7 // 8 // 3)
    hang(cramped, DESCRIPTORS)
    assert send_many([cramped] * 4, 5, host="other.test") == {OK: 20}
    assert cramped.access_log(cell="acme", reason="overloaded") and "cannot be reached" not in cramped.stderr
    cramped.disconnect()
    eventually(lambda: cramped.ask().status == 200)
    eventually(lambda: has_let_go(cramped))
    assert send_many([cramped] * CROWD, 2) == {OK: 2 * CROWD}


def stream_for_ever(upstream):
    while upstream.read_request().target != "/events":
        upstream.send(response(b""))
    upstream.send(response(None, headers={"Content-Type": "text/event-stream", "Transfer-Encoding": "chunked"}))
    upstream.read_request()


@pytest.mark.parametrize("hogs", [1, 4])
def test_cells_that_open_streams_without_end_leave_room_for_another(tmp_path, hogs):
    names = [f"hog{number}" for number in range(hogs)]
    with Backend(stream_for_ever) as backend:
        cells = {name: cell(backend.upstream, f"{name}.test") for name in (*names, "other")}
        with Cramped(tmp_path, {"cells": cells}) as gateway:
            for name in names:
                for _ in range(DESCRIPTORS):
                    gateway.connect().send(request("/events", host=f"{name}.test"))
            assert send_many([gateway] * 3, 5, host="other.test") == {OK: 15}
            (client := gateway.connect()).send(request("/events", host="other.test"))
            assert client.read_head().status == 200
            assert all(gateway.metric("cellgate_streams", cell=name) for name in names)


def test_idle_connections_to_backends_give_way_to_more_cells_than_descriptors(tmp_path, obliging):
    names = [f"cell{number}" for number in range(DESCRIPTORS + 40)]
    with Cramped(tmp_path, {"cells": {name: cell(obliging.upstream, f"{name}.test") for name in names}}) as gateway:
        kept = gateway.connect()
        assert {gateway.ask(host=f"{name}.test").status for name in names} == {200}
        assert {kept.ask(host=f"{name}.test").status for name in names} == {200}


def test_address_with_the_most_idle_connections_gives_way_first(serve, obliging):
    gateway = serve({"acme": cell(obliging.upstream)}, server={"max_connections": 20})
    assert (oldest := gateway.connect(source="127.0.0.2")).ask().status == 200
    for _ in range(30):
        assert gateway.connect().ask().status == 200
    assert oldest.ask().status == 200


def test_limit_for_each_address_spares_a_load_balancer_and_counts_the_clients_behind_it(serve, obliging):
    server = {"max_connections_per_address": 3, "trusted_proxies": "127.0.0.9/32", "proxy_protocol": True}
    gateway = serve({"acme": cell(obliging.upstream)}, server=server)

    def is_served(source, behind=None):
        client = gateway.connect(source=source)
        with suppress(Cut, OSError):
            client.send(f"PROXY {behind}\r\n".encode() if behind else b"")
            return client.ask().status == 200
        return False

    first = [f"TCP4 192.0.2.{number} 192.0.2.9 1 2" for number in (1, 1, 1, 1, 2)]
    assert [is_served(f"127.0.0.{number}") for number in (2, 2, 2, 2, 3)] == [True, True, True, False, True]
    assert [is_served("127.0.0.9", header) for header in first] == [True, True, True, False, True]
    assert all(is_served("127.0.0.9", "UNKNOWN") for _ in range(5))
    eventually(lambda: "max_connections_per_address" in gateway.stderr)
    gateway.disconnect()
    eventually(lambda: has_let_go(gateway))
    assert [is_served("127.0.0.2") for _ in range(4)] == [True, True, True, False]


def test_cell_with_too_many_routes_gets_one_fault(cramped, obliging):
    put(cramped.folder, "other", cell(obliging.upstream, "other.test", routes=[{"path": 1}] * 5001))
    eventually(lambda: "routes: has 5,001 entries, and at most 5,000" in cramped.stderr)
    assert cramped.stderr.count(": routes") == 1 and cramped.ask(host="other.test").status == 200


def test_cell_with_thousands_of_faults_gets_a_few_lines_in_the_log(cramped, obliging):
    put(cramped.folder, "other", cell(obliging.upstream, "other.test", allow_from=["nowhere"] * 3000))
    eventually(lambda: "cell other has 2980 more faults" in cramped.stderr)
    assert cramped.stderr.count("allow_from") == 20


@contextmanager
def no_descriptors(gateway):
    pid = gateway.process.pid
    usual = resource.prlimit(pid, resource.RLIMIT_NOFILE)
    resource.prlimit(pid, resource.RLIMIT_NOFILE, (3, usual[1]))
    try:
        yield
    finally:
        resource.prlimit(pid, resource.RLIMIT_NOFILE, usual)


def test_change_that_could_not_be_read_for_want_of_descriptors_is_applied_afterwards(cramped, obliging):
    with no_descriptors(cramped):
        put(cramped.folder, "other", cell(obliging.upstream, "moved.test"))
        eventually(lambda: "Too many open files" in cramped.stderr)
        time.sleep(1)  # For the gateway to have tried all that it will.
    eventually(lambda: cramped.ask(host="moved.test").status == 200)
    assert cramped.ask().status == 200
    assert cramped.metric("cellgate_config_broken") == cramped.metric("cellgate_cell_config_broken") == 0


def test_keys_and_records_catch_up_after_a_spell_with_no_descriptor(serve, obliging, provider):
    auth = static(ci="a-static-token") | {"oidc": provider.oidc()}
    acme = cell(obliging.upstream, auth=auth, receipts="all", quota={"rate": "100/s"})
    gateway = serve({"acme": acme})
    client = gateway.connect()
    assert client.ask(token="a-static-token").status == 200
    with no_descriptors(gateway):
        provider.rotate()
        assert client.ask(token=provider.mint()).refusal == (503, "keys_unavailable")
        waiting = gateway.connect()
        waiting.send(request(token="a-static-token"))
        eventually(lambda: "no connection can be accepted" in gateway.stderr)
        time.sleep(2)  # Long enough for every background task to run.
    assert waiting.read_reply().status == 200
    eventually(lambda: gateway.ask(token=provider.mint()).status == 200)
    gateway.stop()
    assert cellgate(gateway.folder, "audit", "export", "acme").stdout.count('"receipt"') == 3
