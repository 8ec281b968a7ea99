"""A slow peer that keeps going is not a silent one."""

import socket
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.sidecar.support import sidecar_in
from tests.support.backend import Backend, answer_as_asked, response
from tests.support.client import Client, request
from tests.support.config import cell
from tests.support.waiting import PATIENCE, eventually

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs TCP_INFO")
SIZE = 2_000_000


def read_slowly(sock, count):
    """In three seconds. A small buffer keeps the rest in the sender's queue."""
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
    total, began = 0, time.monotonic()
    while total < count and (data := sock.recv(16384)):
        total += len(data)
        time.sleep(max(0, began + 3 * total / count - time.monotonic()))
    return total


@on_linux
def test_upload_that_the_backend_reads_slowly_is_answered(serve, backend):
    gateway = serve({"acme": cell(backend.upstream | {"first_byte_timeout": 1})})
    client = gateway.connect()
    with ThreadPoolExecutor() as threads:
        threads.submit(client.send, request(method="PUT", body=bytes(SIZE)))
        upstream = backend.accept()
        assert read_slowly(upstream.socket, SIZE) >= SIZE
        upstream.send(response())
        assert client.read_reply().status == 200


@on_linux
def test_upload_that_the_backend_reads_slowly_through_a_sidecar_is_answered(serve, pki, tmp_path):
    pair = pki.authority.issue_backend("acme-backend")
    files = "--ca", str(pki.ca), "--cert", str(pair.cert), "--key", str(pair.key)
    with Backend() as backend, sidecar_in(tmp_path, backend.url, *files) as sidecar, ThreadPoolExecutor() as threads:
        client = serve({"acme": cell(sidecar.upstream(pki) | {"first_byte_timeout": 1.5})}).connect()
        threads.submit(client.send, request(method="PUT", body=bytes(SIZE)))
        upstream = backend.accept()
        assert read_slowly(upstream.socket, SIZE) >= SIZE
        upstream.send(response())
        assert client.read_reply().status == 200


@on_linux
@pytest.mark.parametrize("size", [SIZE, 5 * SIZE])
@pytest.mark.parametrize("is_tls", [False, True], ids=["plain", "TLS"])
def test_download_that_the_client_reads_slowly_is_whole(serve, obliging, pki, tmp_path, size, is_tls):
    server = {"keepalive_timeout": 0.5, "tls": {"cert": pki.backend.cert, "key": pki.backend.key}}
    gateway = serve({"acme": cell(obliging.upstream | {"idle_timeout": 0.5})}, server=server)
    (context := pki.client_context()).check_hostname = False
    client = gateway.connect(tls=context if is_tls else None)
    client.send(request(headers={"X-Size": size, **({"Connection": "close"} if is_tls else {})}))
    assert read_slowly(client.socket, size) >= size
    eventually(lambda: gateway.access_log(status=200, reason=None, bytes_out=size))


def test_interim_replies_keep_a_request_alive_only_while_they_come(serve, backend):
    gateway = serve({"acme": cell(backend.upstream | {"first_byte_timeout": 0.6})})
    (client := gateway.connect()).send(request() * 2)
    upstream = backend.accept()
    for count, last in ((36, response()), (2, b"")):
        upstream.read_request()
        for _ in range(count):
            upstream.send(b"HTTP/1.1 102 Processing\r\n\r\n")
            time.sleep(0.06)
        upstream.send(last)
    assert [client.read_reply().refusal for _ in range(2)] == [(200, None), (504, "upstream_timeout")]


@pytest.mark.parametrize(("workers", "delay"), [(1, 1), (2, 1), (1, 0)])
def test_clients_are_told_of_a_stop_and_lose_no_request(serve, workers, delay):
    with Backend(answer_as_asked) as backend:
        gateway = serve({"acme": cell(backend.upstream)}, server={"workers": workers, "drain_delay": delay})
        is_stopping = threading.Event()

        def post(_):
            with Client(gateway.port) as client:
                late = 0
                while (reply := client.ask(method="POST", body=b"x")).header("connection") != "close":
                    late += is_stopping.is_set()
                    time.sleep(0.02)
                return reply.status, late

        with ThreadPoolExecutor(8) as threads:
            outcomes = threads.map(post, range(8))
            eventually(lambda: len(backend.requests) > 50)
            gateway.process.terminate()
            eventually(lambda: gateway.process.poll() is not None or not is_ready(gateway))
            time.sleep(0.2)
            is_stopping.set()
            assert Counter(outcomes) == {(200, 0): 8}
        assert gateway.process.wait(PATIENCE) == 0


def is_ready(gateway):
    try:
        return gateway.admin("/readyz").status == 200
    except Exception:
        return False
