"""Real clients."""

import os
import subprocess
import threading

import pytest
from websockets.sync.server import serve as serve_websockets

from tests.support.browser import start_browser
from tests.support.config import cell
from tests.support.programs import require_program
from tests.support.waiting import PATIENCE


@pytest.fixture(scope="module")
def gateway(serve_module, obliging, pki):
    with serve_websockets(lambda one: one.send(one.recv()), "127.0.0.1", 0) as sockets:
        threading.Thread(target=sockets.serve_forever, daemon=True).start()
        routes = [{"path": "/socket", "upstream": f"http://127.0.0.1:{sockets.socket.getsockname()[1]}"}]
        tls = {"cert": pki.backend.cert, "key": pki.backend.key}
        yield serve_module({"acme": cell(obliging.upstream, routes=routes)}, server={"tls": tls})


def run(*command, **options):
    done = subprocess.run(
        [require_program(command[0]), *command[1:]], capture_output=True, timeout=3 * PATIENCE, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.decode()


def test_curl(gateway, pki):
    options = "-sS", "-o", os.devnull, "-w", "%{http_version} %{size_upload} %{size_download}", "-H", "X-Size: 5000000"
    for way in (
        ["--http2-prior-knowledge", gateway.url],
        ["--cacert", pki.ca, f"https://localhost:{gateway.tls_port}"],
    ):
        assert run("curl", *options, "--data-binary", "@-", *way, input=bytes(5_000_000)) == "2 5000000 5000000"


def test_h2load(gateway):
    output = run(
        "h2load", "-n", "2000", "-c", "4", "-m", "16", "-H", "x-size: 3000", f"https://localhost:{gateway.tls_port}"
    )
    assert "Application protocol: h2" in output and "2000 2xx" in output


def test_chromium_uses_http_2_and_websockets_still_work(gateway, tmp_path):
    with start_browser(tmp_path, "--ignore-certificate-errors") as browser:
        browser.get(f"https://127.0.0.1:{gateway.tls_port}/")
        assert browser.execute_script("return performance.getEntriesByType('navigation')[0].nextHopProtocol") == "h2"
        script = """const socket = new WebSocket(`wss://${location.host}/socket`), done = arguments[0];
            socket.onopen = () => socket.send("hello");
            socket.onmessage = (event) => done(event.data);
            socket.onerror = () => done("failed");"""
        assert browser.execute_async_script(script) == "hello"
