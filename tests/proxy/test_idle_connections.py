"""Which pooled connection a request may take, and at which of a name's addresses."""

import time
from collections import Counter

import pytest

from gateway.proxy.upstream.reuse import Reuse
from tests.support.backend import Backend, response
from tests.support.config import cell
from tests.support.gateway import Gateway
from tests.support.ports import free_port
from tests.support.programs import in_mount_namespace
from tests.support.waiting import eventually


@pytest.mark.parametrize(
    ("events", "ages"),
    [
        ([], (4, 1.5)),
        ([("open", 4.05)], (4, 3.04)),
        ([("announced", 5)], (4, 4)),
        ([("announced", 1)], (0.5, 0.5)),
        ([("open", 1.9), ("closed", 2)], (4, 1.5)),
        ([("closed", 2), ("open", 3), ("closed", 3)], (4, 1.5)),
        ([("closed", 0.4)], (4, 0.3)),
        ([("closed", 0.4), ("open", 4)], (4, 3)),
        ([("closed", 0.01)] * 2, (4, 1.5)),
        ([("closed", 0)] * 3, (4, 0)),
    ],
    ids=str,
)
def test_longest_idle_time_follows_what_the_backend_says_and_does(events, ages):
    (reuse := Reuse()).configure(4)
    for name, seconds in events:
        getattr(reuse, f"note_{name}")(seconds)
    assert (reuse.any_age, reuse.safe_age) == pytest.approx(ages, abs=0.01)


def answering(reply):
    def script(upstream):
        while True:
            upstream.answer(reply)

    return script


def test_announced_timeout_is_obeyed_and_not_passed_on(serve):
    with Backend(answering(response(headers={"Keep-Alive": "max=9, Timeout=1"}))) as backend:
        gateway = serve({"acme": cell(backend.upstream)})
        assert gateway.ask().header("keep-alive") is None
        time.sleep(0.55)
        assert gateway.ask().status == 200
        assert [one.connection for one in backend.requests] == [0, 1]


def test_post_avoids_the_age_at_which_the_backend_closed_another_connection(serve, backend):
    gateway = serve({"acme": cell(backend.upstream)})

    def post():
        (client := gateway.connect()).send(b"POST / HTTP/1.1\r\nHost: acme.test\r\nContent-Length: 0\r\n\r\n")
        (upstream := backend.accept()).answer()
        assert client.read_reply().status == 200
        return upstream

    first = post()
    time.sleep(0.4)
    first.close()
    second = post()
    time.sleep(0.6)
    assert post() is not second


class WithHosts(Gateway):
    def _command(self, name):
        return in_mount_namespace(f"mount --bind {self.folder}/hosts /etc/hosts", super()._command(name))


def test_every_address_of_a_name_is_used_and_a_move_is_followed(tmp_path):
    port, hosts = free_port(), tmp_path / "hosts"

    def name(*numbers):
        with hosts.open("r+" if hosts.exists() else "w") as file:
            file.write("".join(f"127.0.0.{number} backend.test\n" for number in numbers).ljust(200))

    def spread():
        return Counter(client.ask().body for _ in range(12))

    name(2, 3, 5)  # Nothing listens at the last.
    servers = [Backend(answering(response(b"%d" % at)), address=(f"127.0.0.{at}", port)) for at in (2, 3, 4)]
    acme = cell({"url": f"http://backend.test:{port}", "plaintext": True})
    with servers[0], servers[1], servers[2], WithHosts(tmp_path, {"cells": {"acme": acme}}) as gateway:
        client = gateway.connect()
        assert set(spread()) == {b"2", b"3"} and spread() == {b"2": 6, b"3": 6}
        assert [len(one.connections) for one in servers] <= [2, 2, 0]
        name(4)
        eventually(lambda: spread() == {b"4": 12})
        assert all(upstream.socket.fileno() < 0 or upstream.is_closed() for upstream in servers[0].connections)


@pytest.mark.parametrize("fault", ["handshake", "health"])
def test_one_bad_address_of_a_name_costs_no_request(tmp_path, pki, fault):
    port = free_port()
    (tmp_path / "hosts").write_text("127.0.0.2 backend.test\n127.0.0.3 backend.test\n")
    good = Backend(answering(response()), pki=pki, address=("127.0.0.2", port))
    upstream = pki.upstream(f"https://backend.test:{port}")
    if fault == "handshake":
        bad = Backend(lambda one: one.close(), address=("127.0.0.3", port))
    else:
        bad = Backend(answering(response(status=503)), pki=pki, address=("127.0.0.3", port))
        upstream["health"] = {"path": "/up", "interval": 0.2}
    with good, bad, WithHosts(tmp_path, {"cells": {"acme": cell(upstream)}}) as gateway:
        if fault == "health":
            eventually(lambda: gateway.ask() and "fails its health check at 127.0.0.3" in gateway.stderr)
            eventually(lambda: all(one.socket.fileno() < 0 for one in bad.connections))
        assert {gateway.ask().status for _ in range(20)} == {200}
