"""Servers at their defaults, with POSTs that arrive just as they close an idle connection."""

import socket
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from tests.support.client import request
from tests.support.config import cell
from tests.support.ports import free_port, is_listening
from tests.support.programs import require_program, running
from tests.support.relay import Relay
from tests.support.traffic import OK

CELLS = 24
NODE = "require('http').createServer((q, r) => q.resume().on('end', () => r.end('ok'))).listen(%d, '127.0.0.1')"
APPS = """
def wsgi(environ, start):
    environ["wsgi.input"].read()
    start("200 OK", [("Content-Length", "2")])
    return [b"ok"]

async def asgi(scope, receive, send):
    if scope["type"] == "http":
        await receive()
        await send({"type": "http.response.start", "status": 200, "headers": [(b"content-length", b"2")]})
        await send({"type": "http.response.body", "body": b"ok"})
"""


def command_of(name, port):
    if name == "node":
        return [require_program("node"), "-e", NODE % port]
    # gunicorn's default worker keeps no connection at all.
    options = {"uvicorn": f"apps:asgi --port {port}", "gunicorn": f"apps:wsgi --threads 4 --bind 127.0.0.1:{port}"}
    return [sys.executable, "-m", name, *options[name].split()]


def idle_close(port):
    with socket.create_connection(("127.0.0.1", port), 15) as client:
        client.sendall(request())
        client.recv(1000)
        answered = time.monotonic()
        while client.recv(1000):
            pass
        return time.monotonic() - answered


@pytest.mark.parametrize("name", ["node", "uvicorn", "gunicorn"])
def test_no_post_is_lost_to_the_idle_close(serve, tmp_path, name):
    (tmp_path / "apps.py").write_text(APPS)
    port = free_port()
    with running(command_of(name, port), tmp_path / "log", partial(is_listening, port)), Relay(port) as hop:
        hop.delay = hop.request_delay = 0.003
        upstream = {"url": f"http://127.0.0.1:{hop.port}", "plaintext": True}
        gateway, seconds = serve({f"c{n}": cell(upstream, f"c{n}.test") for n in range(CELLS)}), idle_close(port)

        def post(number):
            time.sleep(number * 0.02)
            outcomes = [gateway.ask(host=f"c{number}.test", method="POST", body=b"x").refusal]
            for _ in range(2):
                time.sleep(seconds - 0.016 + 0.016 * number / CELLS)
                outcomes.append(gateway.ask(host=f"c{number}.test", method="POST", body=b"x").refusal)
            return outcomes

        with ThreadPoolExecutor(CELLS) as threads:
            assert Counter(one for some in threads.map(post, range(CELLS)) for one in some) == {OK: 3 * CELLS}
