"""`serve --replace`"""

import http.client
import os
import socket
import subprocess
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import pytest

from tests.catalog.support import put
from tests.support.backend import response
from tests.support.client import request
from tests.support.config import cell, write_toml
from tests.support.gateway import SOURCE, is_running
from tests.support.ports import free_port, is_listening
from tests.support.waiting import PATIENCE, eventually

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs an abstract socket")


def rewrite(gateway, **server):
    write_toml(gateway.file, gateway.config | {"server": gateway.config["server"] | server})


@contextmanager
def calls(gateway):
    """From clients that keep their connections and never retry, and from clients that do not keep them."""
    stop = threading.Event()

    def call(port, target, headers):
        statuses = Counter()
        with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE)) as client:
            while not stop.wait(0.002):
                client.request("GET", target, headers={"Host": "acme.test", **headers})
                (reply := client.getresponse()).read()
                statuses[reply.status] += 1
        return statuses

    once = {"Connection": "close"}
    kinds = [(gateway.port, "/", {}), (gateway.port, "/", once), (gateway.port, "/.cellgate/ready", once)]
    with ThreadPoolExecutor(7) as threads:
        jobs = [threads.submit(call, *kind) for kind in [*kinds, *kinds, (gateway.admin_port, "/readyz", once)]]
        try:
            yield
        finally:
            stop.set()
        assert [set(job.result()) for job in jobs] == [{200}] * len(jobs)


def test_no_request_fails_as_the_number_of_workers_changes(serve, obliging):
    gateway = serve({"acme": cell(obliging.upstream, "acme.test", quota={"in_flight": 50})}, server={"workers": 2})
    with calls(gateway):
        for workers in (3, 1, 2):
            rewrite(gateway, workers=workers)
            assert gateway.replace().wait(PATIENCE) == 0
            assert gateway.metric("cellgate_workers") == workers
    assert "uncleanly" not in gateway.stderr


def test_request_under_way_is_finished_by_the_old_gateway(serve, backend, pki):
    edge = pki.authority.issue_edge(["acme.test"])
    gateway = serve({"acme": cell(backend.upstream, "acme.test")}, server={"tls": {"cert": edge.cert, "key": edge.key}})
    (client := gateway.connect()).send(request())
    (upstream := backend.accept()).read_request()
    rewrite(gateway, listen=f"127.0.0.1:{(port := free_port())}")
    old = gateway.replace()
    assert gateway.connect(tls=pki.client_context(), sni="acme.test").ask("/.cellgate/ready").status == 200
    eventually(lambda: is_listening(port) and not is_listening(gateway.port))
    assert old.poll() is None
    upstream.send(response(b"done"))
    assert client.read_reply().body == b"done"
    assert old.wait(PATIENCE) == 0


@pytest.mark.parametrize("fault", ["config", "port", "cell"])
def test_old_gateway_serves_on_if_the_new_one_cannot(serve, obliging, tmp_path, fault):
    for name in ("acme", "other"):
        put(tmp_path, name, cell(obliging.upstream, f"{name}.test"))
    gateway = serve(folder=tmp_path, server={"cells_dir": "cells"})
    with calls(gateway):
        if fault == "cell":
            put(tmp_path, "acme", {"hosts": 1})
        else:
            rewrite(gateway, **{"workers": "many"} if fault == "config" else {"listen": f"127.0.0.1:{obliging.port}"})
        done = gateway.run("serve", "--replace")
        assert done.returncode == 1
        assert {"config": "server.workers", "port": "already in use", "cell": "last good version"}[fault] in done.stderr
        put(tmp_path, "acme", cell(obliging.upstream, "acme.test"))
        rewrite(gateway)
        assert gateway.replace().wait(PATIENCE) == 0


def test_with_nothing_to_replace_it_simply_starts(serve, obliging):
    gateway = serve({"acme": cell(obliging.upstream)})
    gateway.stop()
    assert gateway.start(options=["--replace"]).ask().status == 200


def test_units_reload_command_names_the_new_main_process(serve, obliging, tmp_path):
    unit = dict(
        line.split("=", 1)
        for line in (SOURCE / "config/systemd/cellgate.service").read_text().splitlines()
        if "=" in line
    )
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(address := f"\0{os.getpid()} manager")
        manager.settimeout(PATIENCE)
        gateway = serve({"acme": cell(obliging.upstream)}, env={"NOTIFY_SOCKET": f"@{address[1:]}"})
        assert manager.recv(100).decode() == f"MAINPID={gateway.process.pid}\nREADY=1"
        line = unit["ExecReload"].replace(unit["ExecStart"], f"{sys.executable} -m gateway serve {gateway.file}")

        def reload():
            env = gateway.env | {"MAINPID": str(gateway.process.pid)}
            return subprocess.Popen(line.replace("$$", "$"), shell=True, env=env, stdout=subprocess.DEVNULL)

        rewrite(gateway, workers="many")
        assert reload().wait(PATIENCE) != 0
        rewrite(gateway)
        reloading = reload()
        pid = int(manager.recv(100).split()[0].removeprefix(b"MAINPID="))
    try:
        assert gateway.process.wait(PATIENCE) == reloading.wait(PATIENCE) == 0
        assert gateway.ask().status == 200
    finally:
        os.kill(pid, 15)
        eventually(lambda: not is_running(pid))
