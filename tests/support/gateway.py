"""A real `cellgate serve` process, seen only from outside."""

import json
import os
import re
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.samples import Sample

from tests.support.client import Client, Reply
from tests.support.config import Table, write_toml
from tests.support.ports import free_port
from tests.support.programs import frozen, stop
from tests.support.waiting import PATIENCE, eventually
from tests.support.wire import Cut

SOURCE = Path(__file__).parents[2]


class Gateway:
    """Writes a config into its own folder, with free ports for every listener that names none.

    As a context manager it serves, and on leaving demands a clean exit and a log with no traceback.
    """

    def __init__(
        self,
        folder: Path,
        config: Table,
        env: Mapping[str, str] | None = None,
        python: Sequence[str] = (sys.executable,),
    ) -> None:
        server = {"listen": _free_address(), **config.get("server", {})}
        admin = {"listen": _free_address(), **config.get("admin", {})}
        if "tls" in server:
            server["tls"] = {"listen": _free_address(), **server["tls"]}
            self.tls_port = _port_of(server["tls"])
        self.port, self.admin_port = _port_of(server), _port_of(admin)
        self.url = f"http://127.0.0.1:{self.port}"
        self.folder = folder
        self.config = {**config, "server": server, "admin": admin}
        self.file = write_toml(folder / "cellgate.toml", self.config)
        self.env = {**os.environ, "PYTHONPATH": str(SOURCE), **(env or {})}
        self._python = python
        self._clients = ExitStack()

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        assert self.stop() == 0, self.stderr
        assert "Traceback" not in self.stderr, self.stderr

    def start(self, pipe: int | None = None, *, until: str = "/readyz", options: Sequence[str] = ()) -> Self:
        """Standard output goes to `pipe`, if one is given. It returns once the admin port has a 200 at `until`."""
        with (self.folder / "stdout").open("ab") as stdout, (self.folder / "stderr").open("ab") as stderr:
            command = [*self._command("serve"), *options]
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=pipe or stdout, stderr=stderr, env=self.env
            )
        try:
            eventually(lambda: self.process.poll() is not None or self._answers(until), 2 * PATIENCE)
            assert self.process.poll() is None, self.stderr
        except BaseException:
            stop(self.process)
            raise
        return self

    def replace(self) -> subprocess.Popen:
        """Have a new process take over. Returns the old one, which is draining."""
        old = self.process
        self.start(options=["--replace"])
        eventually(
            lambda: self.process.poll() or f"process {self.process.pid} has taken over" in self.stderr, 2 * PATIENCE
        )
        assert self.process.poll() is None, self.stderr
        return old

    def stop(self) -> int:
        """Close this gateway's clients, send SIGTERM and return the exit status."""
        self.disconnect()
        return stop(self.process)

    def kill(self) -> None:
        """kill -9. Start it again before the test ends, since leaving demands a clean exit."""
        self.process.kill()
        self.process.wait()

    def workers(self) -> set[int]:
        """The ids of the process's children. Linux only."""
        lists = Path(f"/proc/{self.process.pid}/task").glob("*/children")
        return {int(pid) for children in lists for pid in _text_if_there(children).split()}

    def frozen(self):
        return frozen(self.process)

    def run(self, name: str, *options: str) -> subprocess.CompletedProcess[str]:
        """Run `check`, or a `serve` that is expected to give up, to its end."""
        command = [*self._command(name), *options]
        return subprocess.run(command, env=self.env, capture_output=True, text=True, timeout=PATIENCE)

    def connect(self, **options: Any) -> Client:
        """A `Client` of the plain listener, or with `tls=` of the TLS one. It is closed after the test."""
        return self._clients.enter_context(Client(self.tls_port if options.get("tls") else self.port, **options))

    def disconnect(self) -> None:
        self._clients.close()

    def ask(self, target: str = "/", *, source: str = "127.0.0.1", **parts: Any) -> Reply:
        """One `request(...)` on a connection of its own."""
        with Client(self.port, source=source) as client:
            return client.ask(target, **parts)

    def admin(self, target: str, **parts: Any) -> Reply:
        with Client(self.admin_port) as client:
            return client.ask(target, host=f"127.0.0.1:{self.admin_port}", **parts)

    def samples(self) -> list[Sample]:
        families = text_string_to_metric_families(self.admin("/metrics").body.decode())
        return [sample for family in families for sample in family.samples]

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the series that have these labels: 0 if there is none."""
        return sum(s.value for s in self.samples() if s.name == name and labels.items() <= s.labels.items())

    def in_flight(self, cell: str = "acme") -> float:
        return self.metric("cellgate_in_flight", cell=cell)

    @property
    def stderr(self) -> str:
        return (self.folder / "stderr").read_text()

    @property
    def stdout(self) -> str:
        return (self.folder / "stdout").read_text()

    def access_log(self, **wanted: object) -> list[dict[str, Any]]:
        """The whole lines written so far that have these values."""
        lines = map(json.loads, self.stdout.split("\n")[:-1])
        return [line for line in lines if all(line.get(key) == value for key, value in wanted.items())]

    def logged(self, reply: Reply) -> dict[str, Any]:
        """Wait for a reply's one line in the access log."""
        (line,) = eventually(lambda: self.access_log(request_id=reply.header("x-request-id")))
        return line

    def peak_memory(self) -> int:
        """The most resident bytes that the process has held. Linux only."""
        return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{self.process.pid}/status").read_text())[1]) * 1024

    def _command(self, name: str) -> list[str]:
        return [*self._python, "-m", "gateway", name, str(self.file)]

    def _answers(self, target: str) -> bool:
        try:
            return self.admin(target).status == 200
        except (OSError, Cut):
            return False


def is_running(pid: int) -> bool:
    """A zombie is not: in a container, nothing may ever collect an orphan. Linux only."""
    return _text_if_there(Path(f"/proc/{pid}/stat")).rpartition(") ")[2][:1] not in ("", "Z")


def _text_if_there(path: Path) -> str:
    try:
        return path.read_text()
    except (FileNotFoundError, ProcessLookupError):
        return ""


def _free_address() -> str:
    return f"127.0.0.1:{free_port()}"


def _port_of(table: Table) -> int:
    return int(table["listen"].rpartition(":")[2])
