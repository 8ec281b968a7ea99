"""The test bed: a proxy alone on one core, with its backends and load on another."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from loadtest.bench import backend, client, h2load, usage, wrk
from loadtest.bench.credentials import Credentials
from loadtest.bench.job import Cell, Job, Options
from loadtest.bench.machine import free_port
from loadtest.bench.processes import Child, running
from loadtest.bench.proof import Proof
from loadtest.bench.proxies.base import Proxy
from loadtest.release import CHECKOUT

_QUIET_SECONDS = 0.1

Start = Callable[[Path, int, Credentials], list[str]]


@dataclass(frozen=True, slots=True)
class Serving:
    child: Child
    port: int
    start_seconds: float  # From starting the process to the last cell's first 200.
    is_tls: bool


@dataclass(frozen=True, slots=True)
class Timing:
    result: wrk.Result
    proxy_cpu_seconds: float
    load_core_busy: float
    memory_mib: float

    def figures(self) -> dict[str, float]:
        return {
            "requests_per_second": self.result.rate,
            "cpu_us_per_request": self.proxy_cpu_seconds / self.result.requests * 1e6,
            "p50_ms": self.result.p50_ms,
            "p99_ms": self.result.p99_ms,
            "memory_mib": self.memory_mib,
            "proxy_cpu": min(1, self.proxy_cpu_seconds / self.result.seconds),
            "load_core": self.load_core_busy,
        }


class Rig:
    def __init__(self, scratch: Path, proxy_core: int, load_core: int) -> None:
        self._scratch = scratch
        self._proxy_core = proxy_core
        self._load_core = load_core
        self.credentials = Credentials(scratch)

    @contextmanager
    def _folder(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(dir=self._scratch) as folder:
            yield Path(folder)

    @contextmanager
    def backend(self, *, yielding: bool = False, start: Start = backend.command) -> Iterator[int]:
        """Gives its port."""
        port = free_port()
        with self._folder() as folder:
            command = start(folder, port, self.credentials)
            with running("the backend", command, folder, self._load_core, yielding=yielding) as child:
                child.wait_until(lambda: client.accepts(port))
                yield port

    @contextmanager
    def serve(self, proxy: Proxy, cells: Sequence[Cell], options: Options | None = None) -> Iterator[Serving]:
        """A new process, once it has shown that it does the job."""
        port, options = free_port(), options or Options()
        proof = Proof(proxy, port, self.credentials, is_tls=options.is_tls)
        with self._folder() as folder:
            launch = proxy.configure(Job(cells, self.credentials.proxy_keys, port, folder, options))
            started = time.monotonic()
            with running(proxy.name, launch.command, folder, self._proxy_core) as child:
                child.wait_until(launch.ready)
                proof.serves(cells[-1])
                serving = Serving(child, port, time.monotonic() - started, options.is_tls)
                proof.sets_identity(cells[0])
                proof.refuses_strangers(cells[0], cells[-1])
                yield serving

    def audit(self, proxy: Proxy) -> None:
        """Proves the checks that a timed run never trips, with cells made to trip them."""
        with self.backend() as port:
            misnamed, limited = Cell("misnamed", port, backend_name="other.bench.test"), Cell("limited", port, rate=1)
            with self.serve(proxy, [Cell("first", port), misnamed, limited, Cell("last", port)]) as serving:
                proof = Proof(proxy, serving.port, self.credentials)
                proof.checks_backend_name(misnamed)
                proof.limits_rate(limited)

    @contextmanager
    def loading(
        self, serving: Serving, load: wrk.Load, seconds: int, *, yielding: bool = False, send_for: float | None = None
    ) -> Iterator[Callable[[], wrk.Result]]:
        """Starts wrk, and gives a function that waits for its result."""
        with self._folder() as folder:
            command = wrk.command(folder, serving.port, load, seconds, send_for, is_tls=serving.is_tls)
            with running("wrk", command, folder, self._load_core, yielding=yielding) as child:

                def finish() -> wrk.Result:
                    try:
                        child.process.wait(seconds + wrk.TIMEOUT_SECONDS)
                    except subprocess.TimeoutExpired:
                        raise child.failure("did not stop in time") from None
                    serving.child.require_alive()
                    return wrk.parse(child.log.read_text())

                yield finish

    @contextmanager
    def sending_hellos(
        self, serving: Serving, name: str, connections: int, seconds: int
    ) -> Iterator[Callable[[], tuple[int, int]]]:
        """Starts a flood of handshakes, and gives a function that waits for how many were answered, and were not."""
        with self._folder() as folder:
            command = ["env", f"PYTHONPATH={CHECKOUT}", sys.executable, "-m", "loadtest.bench.hellos"]
            command += map(str, (serving.port, name, connections, seconds))
            with running("the flood", command, folder, self._load_core, yielding=True) as child:

                def finish() -> tuple[int, int]:
                    if child.process.wait(seconds + wrk.TIMEOUT_SECONDS):
                        raise child.failure("failed")
                    answered, failed = map(int, child.log.read_text().split())
                    return answered, failed

                yield finish

    def warm(self, serving: Serving, load: wrk.Load) -> None:
        """Fills the token cache and the upstream pools."""
        # wrk goes quiet before it hangs up. A proxy closes the upstream connection of a request that is abandoned,
        # and the handshakes to replace those would be the timed run's p99.
        with self.loading(serving, load, 1, send_for=0.7) as finish:
            finish().require_success(f"{serving.child.name}, warming up,")

    def measure(self, serving: Serving, load: wrk.Load, seconds: int) -> Timing:
        """wrk stops sending just before it hangs up, as in a warm-up, so that the next turn finds the pools whole."""

        def run() -> wrk.Result:
            with self.loading(serving, load, seconds, send_for=seconds - _QUIET_SECONDS) as finish:
                return replace(finish(), seconds=seconds - _QUIET_SECONDS)

        return self._timed(serving, run)

    def measure_http2(self, serving: Serving, loads: Sequence[h2load.Load]) -> Timing:
        """h2load sends one set of headers, so each cell has its own."""

        def run() -> wrk.Result:
            with ExitStack() as stack:
                runs = []
                for load in loads:
                    command = h2load.command(folder := stack.enter_context(self._folder()), serving.port, load)
                    runs.append(
                        (folder, stack.enter_context(running("h2load", command, folder, self._load_core)), load)
                    )
                for _, child, load in runs:
                    try:
                        child.process.wait(wrk.TIMEOUT_SECONDS + load.requests / 1000)
                    except subprocess.TimeoutExpired:
                        raise child.failure("did not stop in time") from None
                return h2load.parse([(folder, child.log.read_text(), load) for folder, child, load in runs])

        return self._timed(serving, run)

    def _timed(self, serving: Serving, run: Callable[[], wrk.Result]) -> Timing:
        pid = serving.child.process.pid
        cpu, core, started = usage.cpu_seconds(pid), usage.CoreTicks.read(self._load_core), time.monotonic()
        result = run()
        spent, watched = usage.cpu_seconds(pid) - cpu, time.monotonic() - started
        busy = usage.CoreTicks.read(self._load_core).busy_since(core)
        result.require_success(serving.child.name)
        return Timing(result, spent, min(1, busy * watched / result.seconds), usage.memory_mib(pid))
