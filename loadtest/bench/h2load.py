"""h2load's command line, and what it prints and logs."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from loadtest.bench.errors import BenchError
from loadtest.bench.machine import LOOPBACK
from loadtest.bench.programs import H2LOAD
from loadtest.bench.wrk import Result

CONNECTIONS = 8
STREAMS = 16


@dataclass(frozen=True, slots=True)
class Load:
    """A number of requests and not a time, so that none is abandoned, which would cost a proxy its pool."""

    headers: Mapping[str, str]
    path: str
    body: bytes
    reply_bytes: int
    requests: int
    connections: int


def command(folder: Path, port: int, load: Load) -> list[str]:
    (folder / "body").write_bytes(load.body)
    return [
        H2LOAD.path(),
        f"--requests={load.requests}",
        f"--clients={load.connections}",
        f"--max-concurrent-streams={STREAMS}",
        f"--log-file={folder / 'times'}",
        *(f"--header={':authority' if name == 'Host' else name}: {value}" for name, value in load.headers.items()),
        *([f"--data={folder / 'body'}"] if load.body else []),
        f"http://{LOOPBACK}:{port}{load.path}",
    ]


def parse(runs: Sequence[tuple[Path, str, Load]]) -> Result:
    """Of runs side by side. A refusal of a gRPC call has status 200 too, so replies are also judged by their size."""
    rows: list[list[str]] = []
    for folder, output, load in runs:
        if not (data := re.search(r"\((\d+)\) data", output)) or int(data[1]) != load.requests * load.reply_bytes:
            raise BenchError(f"h2load did not get {load.requests} whole replies; it printed:\n{output}")
        rows += [line.split() for line in (folder / "times").read_text().splitlines()]
    times = sorted(int(row[2]) / 1e3 for row in rows)
    return Result(
        seconds=(max(int(row[0]) + int(row[2]) for row in rows) - min(int(row[0]) for row in rows)) / 1e6,
        requests=sum(load.requests for _, _, load in runs),
        p50_ms=times[len(times) // 2],
        p99_ms=times[len(times) * 99 // 100],
        max_ms=times[-1],
        statuses=Counter(int(row[1]) for row in rows),
        errors={},
    )
