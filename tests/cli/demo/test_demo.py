import asyncio
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from string import Template

import pytest
import typer

from gateway.cli.demo import command, runner, setup
from gateway.errors import UserError
from tests.support.client import Client
from tests.support.ports import free_port, is_listening
from tests.support.programs import require_program, running
from tests.support.waiting import PATIENCE, eventually

DEMO = [sys.executable, "-m", "gateway", "demo"]


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """Where the demo makes its folder."""
    (tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "scratch"))
    return tmp_path / "scratch"


@contextmanager
def staying_up(folder, port=0):
    log = folder / "demo.log"
    with running([*DEMO, "--port", str(port)], log, lambda: True) as process:
        eventually(lambda: process.poll() is not None or "Ctrl-C" in log.read_text(), 4 * PATIENCE)
        assert process.poll() is None, log.read_text()
        yield process, log


def assert_nothing_left(output, scratch):
    ports = {int(port) for port in re.findall(r"127\.0\.0\.1:(\d+)", output)}
    assert len(ports) >= 3
    assert not any(map(is_listening, ports))
    assert list(scratch.iterdir()) == []


def test_once_shows_each_answer_and_leaves_nothing_behind(scratch):
    done = subprocess.run([*DEMO, "--once", "--port", "0"], cwd=scratch, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    for answer in (
        '200 {"cell": "acme"',
        "401 invalid_token",
        "404 unknown_cell",
        "429 rate_limited",
        "hung up",
        "403",
    ):
        assert answer in done.stdout
    assert_nothing_left(done.stdout, scratch)


def test_reader_that_leaves_early_ends_it_quietly(scratch):
    done = subprocess.run(f"{shlex.join(DEMO)} --port 0 | head -1", shell=True, capture_output=True, text=True)
    assert (done.stdout[:8], done.stderr) == ("Starting", "")
    assert list(scratch.iterdir()) == []


def test_printed_curl_lines_do_what_they_say(tmp_path, scratch):
    require_program("curl")
    with staying_up(tmp_path) as (_, log):
        lines = [line for line in log.read_text().splitlines() if line.startswith("curl")]
        env = {**os.environ, "no_proxy": "*"}
        own, other, busy, around, metrics = (
            subprocess.run(line, shell=True, env=env, capture_output=True, text=True) for line in lines
        )
        mint = shlex.split(re.search(r"^cellgate (token mint .*)", log.read_text(), re.MULTILINE)[1])
        assert subprocess.check_output([*DEMO[:-1], *mint]).count(b".") == 2
    assert own.stdout.startswith("HTTP/1.1 200")
    assert other.stdout.startswith("HTTP/1.1 401")
    assert busy.stdout.startswith(("HTTP/1.1 200", "HTTP/1.1 429"))
    assert around.returncode in (52, 55, 56)  # Cut off after it had connected.
    assert 'cellgate_requests_total{cell="acme"' in metrics.stdout


def test_printed_consoles_open_with_their_tokens_and_have_usage_to_show(tmp_path, scratch):
    def sees(host, port, folder, token):
        with Client(int(port)) as client:
            assert b"<title>Cellgate" in client.ask(f"{folder}console", host=host).body
            rows = client.ask(f"{folder}api/usage", host=host, token=token).json()["usage"]
        return {row["cell"] for row in rows if row["requests"]}, any(row["tokens"] for row in rows)

    with staying_up(tmp_path) as (_, log):
        operator, acme, bigco = re.findall(r"http://([\w.]+):(\d+)(\S*/)console +(\S+)", log.read_text())
        eventually(lambda: sees(*operator) == ({"acme", "bigco"}, True))
        assert (sees(*acme), sees(*bigco)) == (({"acme"}, True), ({"bigco"}, False))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_signal_ends_it_cleanly(tmp_path, scratch, number):
    with staying_up(tmp_path, free_port()) as (process, log):
        process.send_signal(number)
        assert process.wait(PATIENCE) == 0
    assert "Traceback" not in log.read_text()
    assert_nothing_left(log.read_text(), scratch)


def test_gateway_stops_when_the_demo_is_killed(tmp_path, scratch):
    with staying_up(tmp_path, port := free_port()) as (process, _):
        assert is_listening(port)
        process.kill()
        eventually(lambda: not is_listening(port))


def test_busy_usual_ports_are_avoided_but_a_chosen_one_is_reported(monkeypatch, capsys):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        monkeypatch.setattr(setup, "_USUAL_PORTS", (port, port))
        assert asyncio.run(runner.run(once=True, port=None))
        done = subprocess.run([*DEMO, "--port", str(port)], capture_output=True, text=True)
    assert f":{port}" not in capsys.readouterr().out
    assert done.returncode == 1
    assert f"port {port} is busy" in done.stderr


def test_port_that_is_taken_before_the_gateway_binds_it_is_chosen_again(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        free_ports, first_choice = setup.free_ports, iter([[free_port(), taken.getsockname()[1]]])
        monkeypatch.setattr(setup, "free_ports", lambda *wanted: next(first_choice, None) or free_ports(*wanted))
        assert asyncio.run(runner.run(once=True, port=0))


def edit_config(monkeypatch, old, new):
    monkeypatch.setattr(setup, "_CONFIG", Template(setup._CONFIG.template.replace(old, new)))


def test_step_that_goes_otherwise_fails_the_command(monkeypatch, capsys):
    edit_config(monkeypatch, "burst = 5", "burst = 500")
    with pytest.raises(typer.Exit) as stopped:
        command(once=True, port=0)
    assert stopped.value.exit_code == 1
    assert "1 of 8 steps failed" in capsys.readouterr().out


def test_gateway_that_cannot_start_is_quoted(monkeypatch):
    edit_config(monkeypatch, "burst = 5", "brust = 5")
    with pytest.raises(UserError, match=r"(?s)did not start.*brust"):
        command(once=True, port=0)
