"""Keep several workers running, and add up their metrics."""

import asyncio
import logging
import pickle
import socket
import subprocess
import sys
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from signal import SIGKILL, SIGTERM
from time import monotonic

from gateway.catalog.live import Update
from gateway.config.schema import Settings
from gateway.errors import UserError
from gateway.runtime.cell_snapshot import CellSnapshot
from gateway.runtime.channel import Channel
from gateway.runtime.ports import Sockets
from gateway.telemetry.metrics import Readings, add_readings, drop_cells

log = logging.getLogger(__name__)

POLL_SECONDS = 5  # What a worker counted since its last report dies with it.
SCRAPE_PATIENCE = 2
APPLY_PATIENCE = 2
HUNG_SECONDS = 30
MAX_RESTART_DELAY = 10


class _Child:
    def __init__(self, process: asyncio.subprocess.Process, channel: Channel) -> None:
        self.process = process
        self.channel = channel
        self.readings: Readings | None = None
        self.last_message_at = monotonic()
        self.has_answered = asyncio.Event()
        self.has_answered.set()
        self.unapplied: deque[asyncio.Future[None]] = deque()  # One for each snapshot on its way.

    def request_readings(self) -> None:
        if self.has_answered.is_set():
            self.has_answered.clear()
            self.channel.send("read")

    def signal(self, number: int) -> None:
        with suppress(ProcessLookupError):
            self.process.send_signal(number)


class Supervisor:
    """It keeps each worker's listening sockets, so connections that arrive while one is replaced just wait."""

    def __init__(self, settings: Settings, everything: Callable[[], Update], sockets: list[Sockets], lock: int) -> None:
        self._settings = settings
        self._everything = everything
        self._is_ready = False
        self._sockets = sockets
        self._lock = lock
        self._children: set[_Child] = set()
        self._retired = Readings()  # The counters of dead workers, so that no sum goes backwards.
        self._retired["worker_restarts"][()] = 0
        self._readings_lock = asyncio.Lock()
        self._is_stopping = self._is_replaced = False

    async def apply(self, update: Update) -> None:
        """Returns when every worker has it, or is late."""
        data = await asyncio.to_thread(lambda: pickle.dumps(("apply", CellSnapshot.of(update))))
        for child in self._children:
            child.unapplied.append(asyncio.get_running_loop().create_future())
            child.channel.send_pickled(data)
        if pending := [child.unapplied[-1] for child in self._children]:
            await asyncio.wait(pending, timeout=APPLY_PATIENCE)
        if gone := {cell_id for cell_id, cell in update.cells.items() if cell is None}:
            async with self._readings_lock:
                for readings in self._all_readings():
                    drop_cells(readings, gone)

    def set_ready(self, is_ready: bool) -> None:
        self._is_ready = is_ready
        for child in self._children:
            child.channel.send("ready", is_ready)

    def note_replaced(self) -> None:
        self._is_replaced = True

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        async with asyncio.TaskGroup() as group:
            try:
                children = [await self._start(sockets) for sockets in self._sockets]
                restarters = list(map(group.create_task, map(self._keep_running, children, self._sockets)))
                polling = group.create_task(self._poll())
                for child in children:
                    await child.has_answered.wait()
                    if child.readings is None:
                        raise UserError("a worker stopped as it started; its own message is above")
                yield
                self._is_stopping = True
                for listening in (one for plain, tls in self._sockets for one in (*plain, *tls)):
                    listening.close()
                for child in self._children:
                    if self._is_replaced:
                        child.channel.send("replaced")
                    else:
                        child.signal(SIGTERM)
                server = self._settings.server
                await asyncio.wait(restarters, timeout=server.drain_delay + server.drain_timeout + 15)
                polling.cancel()
            finally:
                self._is_stopping = True
                for child in self._children:
                    child.signal(SIGKILL)

    async def read(self) -> Readings:
        for child in self._children:
            child.request_readings()
        with suppress(TimeoutError):  # A worker that is late is shown as it last was.
            async with asyncio.timeout(SCRAPE_PATIENCE):
                for child in [child for child in self._children if child.readings is not None]:
                    await child.has_answered.wait()
        total = Readings()
        total["workers"][()] = 0
        async with self._readings_lock:
            for readings in self._all_readings():
                await add_readings(total, readings)
        return total

    def _all_readings(self) -> list[Readings]:
        return list(filter(None, [self._retired, *(child.readings for child in self._children)]))

    async def _start(self, sockets: Sockets) -> _Child:
        ours, theirs = socket.socketpair()
        with theirs:
            numbers = [[one.fileno() for one in some] for some in sockets]
            # -P keeps the working folder off the module path. In its own session, Ctrl-C reaches it only through us.
            process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "gateway.runtime.child", str(self._lock), str(theirs.fileno())),
                stdin=subprocess.DEVNULL,
                pass_fds=[self._lock, theirs.fileno(), *numbers[0], *numbers[1]],
                start_new_session=True,
            )
        child = _Child(process, await Channel.over(ours))
        self._children.add(child)
        snapshot = CellSnapshot.of(self._everything())
        child.channel.send(self._settings, len(self._sockets), numbers, snapshot, self._is_ready)
        child.request_readings()
        return child

    async def _keep_running(self, child: _Child, sockets: Sockets) -> None:
        delay = 0.0
        while True:
            started_at = monotonic()
            status = await self._receive_until_exit(child)
            if self._is_stopping:
                return
            log.warning("worker %d ended with status %d; starting another", child.process.pid, status)
            self._retired["worker_restarts"][()] += 1
            delay = 0 if monotonic() - started_at > MAX_RESTART_DELAY else min(MAX_RESTART_DELAY, 2 * delay + 0.1)
            give_up = monotonic() + delay
            while monotonic() < give_up and not self._is_stopping:
                await asyncio.sleep(0.1)
            if self._is_stopping:
                return
            child = await self._start(sockets)
            if self._is_stopping:
                child.signal(SIGKILL)

    async def _receive_until_exit(self, child: _Child) -> int:
        """Take a worker's reports until it ends."""
        arriving = Readings()
        while (message := await child.channel.receive()) is not None:
            child.last_message_at = monotonic()
            if message[0] == "applied":
                child.unapplied.popleft().set_result(None)
            elif message[0] == "samples":
                arriving[message[1]].update(message[2])
            else:
                child.readings, arriving = arriving, Readings()
                child.has_answered.set()
        child.has_answered.set()
        await child.channel.close()
        status = await child.process.wait()
        async with self._readings_lock:
            await add_readings(self._retired, child.readings or Readings(), with_gauges=False)
            self._children.discard(child)
        return status

    async def _poll(self) -> None:
        while True:
            asked_at = monotonic()
            await asyncio.sleep(POLL_SECONDS)
            for child in self._children:
                # Measured to before the sleep, so that a pause of the whole machine kills nobody.
                if asked_at - child.last_message_at > HUNG_SECONDS and not child.has_answered.is_set():
                    log.warning("worker %d has been silent for %d s; killing it", child.process.pid, HUNG_SECONDS)
                    child.signal(SIGKILL)
                child.request_readings()
