"""`cellgate serve`, from a config to the exit. With one worker there is one process, and no supervisor."""

import asyncio
import gc
import logging
import os
import signal
import socket
import tempfile
from contextlib import AsyncExitStack, nullcontext
from functools import partial
from importlib.metadata import version
from typing import TYPE_CHECKING, BinaryIO

from gateway import compiled
from gateway.admin.listener import admin_listener
from gateway.catalog.catalog import Catalog
from gateway.catalog.live import LiveCatalog
from gateway.catalog.loader import open_catalog
from gateway.catalog.main_file import store_warnings
from gateway.config.layers import ConfigError
from gateway.errors import UserError
from gateway.http import http2_codec
from gateway.notify.notifier import Notifier
from gateway.proxy.descriptors import room_for_requests
from gateway.records.changes import note_observed
from gateway.records.incidents import Incidents
from gateway.records.recorder import Recorder
from gateway.records.retention import enforce_retention
from gateway.records.secrets import Secrets
from gateway.records.size_limit import SizeLimit
from gateway.records.vault import GATEWAY
from gateway.runtime import process
from gateway.runtime.cpus import usable_cpus
from gateway.runtime.handover import Predecessor, await_successor, tell_systemd
from gateway.runtime.ports import Ports
from gateway.runtime.store_recovery import StoreRecovery
from gateway.runtime.supervisor import Supervisor
from gateway.runtime.worker import Worker
from gateway.store import make_store
from gateway.store.backup import refuse_if_half_restored
from gateway.store.interface import Store, StoreError, StoreRefused
from gateway.store.mirror import Mirror
from gateway.telemetry.metrics import Readings
from gateway.telemetry.series import SeriesCap

if TYPE_CHECKING:
    from gateway.catalog.bundles.puller import Puller

log = logging.getLogger(__name__)

Workers = Worker | Supervisor


def serve(path: str, *, is_strict: bool, is_dev: bool = False, is_replacing: bool = False) -> None:
    """Until SIGTERM or SIGINT, or until it is replaced. Raises UserError."""
    gc.disable()  # Nearly all that loading makes will stay, so collecting meanwhile would only slow the start.
    catalog = open_catalog(path, is_dev=is_dev)
    if catalog.fatal_faults:
        catalog.start()  # So that every fault is reported at once.
        raise ConfigError(catalog.all_faults)
    workers = catalog.settings.server.workers or usable_cpus()
    with _lock_file() if workers > 1 else nullcontext() as lock:
        process.run(partial(_serve, path, catalog, workers, is_strict, is_replacing), lock.fileno() if lock else None)


def _lock_file() -> BinaryIO:
    """In memory where that is possible, since the disk may be full."""
    return open(os.memfd_create("cellgate"), "wb") if hasattr(os, "memfd_create") else tempfile.TemporaryFile()


async def _serve(
    path: str,
    catalog: Catalog,
    count: int,
    is_strict: bool,
    is_replacing: bool,
    output: process.Output,
    stop: asyncio.Event,
) -> None:
    settings, store = catalog.settings, make_store(catalog.settings)
    try:
        await _open(store)
        replica = _Replica(path, catalog, store)
        await replica.load_cells(is_strict)
        gc.freeze()
        gc.enable()
        live, old = replica.live, await replica.predecessor() if is_replacing else None
        ports = Ports(settings, count, old.sockets if old else {})
        if output.lock is None:
            sockets = ports.of_workers[0]
            workers: Workers = Worker(settings, count, sockets, store, replica.recorder, replica.incidents, output)
            await workers.apply(live.everything())
        else:
            workers = Supervisor(settings, live.everything, ports.of_workers, output.lock)
        live.publish = workers.apply
        await replica.serve(workers, ports, old, stop)
    finally:
        await store.close()


class _Replica:
    """What the main process runs once, however many workers there are."""

    def __init__(self, path: str, catalog: Catalog, store: Store) -> None:
        self._path = path
        self._catalog = catalog
        self._settings = settings = catalog.settings
        self.recorder = recorder = Recorder(settings, store)
        mirror = Mirror(store.reserved(), settings.server.state_dir)
        self.live = live = LiveCatalog(catalog, store, mirror, Secrets(recorder.vault, settings))
        live.observers.append(partial(note_observed, recorder))
        self.incidents = Incidents(recorder)
        self.incidents.cells = lambda: filter(None, live.everything().cells.values())
        self._recovery = StoreRecovery(live, recorder, self.incidents)
        self._size_limit = SizeLimit(store, recorder)
        self._puller = _puller(catalog, live)
        self._series = SeriesCap()
        self._is_ready = False

    async def load_cells(self, is_strict: bool) -> None:
        live, puller = self.live, self._puller
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, self._reload)
        await live.mirror.load()
        await live.start(await puller.recall() if puller else {})
        has_nothing_to_serve = not (live.everything().cells or self._settings.expects_more_cells)
        if self._catalog.all_faults and (is_strict or has_nothing_to_serve):
            raise ConfigError(self._catalog.all_faults)

    async def predecessor(self) -> Predecessor | None:
        """Raises UserError if this gateway would serve less than that one does."""
        if (old := await asyncio.to_thread(Predecessor.find, self._path)) is None:
            log.info("no gateway that can be replaced runs %s, so this one simply starts", self._path)
            return None
        outcome = f"process {old.pid} serves on"
        if not all(one.is_set() for one in self._awaited()):
            raise UserError(f"the store at {self.live.store} cannot be read, so {outcome}; try again when it is back")
        skipped = [entry for name, entry in self.live.entries.items() if name in old.cells and entry.cell is None]
        if skipped:
            faults = ConfigError(fault for entry in skipped for fault in entry.faults)
            raise UserError(f"{faults}\n{outcome}, with the last good version of these cells; mend or remove them")
        return old

    async def serve(self, workers: Workers, ports: Ports, old: Predecessor | None, stop: asyncio.Event) -> None:
        live, recorder, notifier = self.live, self.recorder, Notifier(self.live)
        admin = admin_listener(
            ports.admin, lambda: self._is_ready, partial(self._read, workers, notifier), live, recorder
        )
        workers.set_ready(old is not None)  # Health checks may reach either of the two.
        async with (
            recorder.recording(),
            notifier.running(),
            AsyncExitStack() as admin_port,
            asyncio.TaskGroup() as group,
        ):
            if old is None:
                await admin_port.enter_async_context(admin)
            async with workers.serving():
                self._announce(len(ports.of_workers))
                jobs = [live.run(), enforce_retention(recorder), self._recovery.run(), self._size_limit.run()]
                tasks = list(map(group.create_task, [*jobs, *([self._puller.run()] if self._puller else [])]))
                if old is not None:
                    self._is_ready = True
                    await admin_port.enter_async_context(admin)
                tell_systemd(f"MAINPID={os.getpid()}\nREADY=1")
                if old is not None:
                    await asyncio.to_thread(old.release)
                if await self._until_the_end(workers, ports, stop):
                    workers.note_replaced()
                    group.create_task(admin_port.aclose())
                else:
                    self._is_ready = False
                    workers.set_ready(False)
                    if isinstance(workers, Worker):  # A supervisor's workers each keep to the delay.
                        await asyncio.sleep(self._settings.server.drain_delay)
            recorder.note(GATEWAY, "stopped", {"host": socket.gethostname()})
            for task in tasks:
                task.cancel()

    async def _until_the_end(self, workers: Workers, ports: Ports, stop: asyncio.Event) -> bool:
        """Returns whether another gateway has taken over."""
        async with asyncio.TaskGroup() as group:
            readying = group.create_task(self._become_ready(workers))
            replacing = group.create_task(
                await_successor(self._path, ports.listening, lambda: self.live.everything().cells)
            )
            replacing.add_done_callback(lambda _: stop.set())
            await stop.wait()
            readying.cancel()
            return not replacing.cancel()

    def _reload(self) -> None:
        self.live.reread_everything()
        if self._puller:
            self._puller.pull_now()

    def _announce(self, count: int) -> None:
        for warning in store_warnings(self._settings):
            log.warning("%s", warning)
        server = self._settings.server
        if (room := room_for_requests()) * count < max(server.max_in_flight, server.max_streams):
            log.info(
                "the limit on open files leaves each worker room for %d requests and streams; see `ulimit -n`", room
            )
        self.live.announce()
        self.recorder.note(GATEWAY, "started", {"version": version("cellgate"), "host": socket.gethostname()})
        log.info(
            "cellgate %s (%s)%s", version("cellgate"), compiled.BUILD, compiled.WHY_NOT and f": {compiled.WHY_NOT}"
        )
        if server.http2 and not http2_codec.IS_INSTALLED:
            log.warning("only HTTP/1.1 is served: %s", http2_codec.MISSING)
        cells = len(self.live.everything().cells)
        where = f"{self._settings.server.listen}; admin on {self._settings.admin.listen}"
        log.info("serving %d cells with %d worker%s on %s", cells, count, "s" * (count > 1), where)

    def _awaited(self) -> list[asyncio.Event]:
        """Without the store it might refuse every credential, or answer 404 for cells that the registry has gained."""
        needs_store = self._settings.admin.token or not self.live.mirror.is_known
        return [part.has_read_store for part in (self.live if needs_store else None, self._puller) if part]

    async def _become_ready(self, workers: Workers) -> None:
        for event in self._awaited():
            await event.wait()
        workers.set_ready(True)
        await workers.read()  # A worker takes its messages in order, so one that has answered is ready.
        self._is_ready = True

    async def _read(self, workers: Workers, notifier: Notifier) -> Readings:
        await self._series.apply(readings := await workers.read())
        for part in (self.live, self.recorder, self.incidents, self._size_limit, notifier, self._puller):
            if part is not None:
                part.add_readings(readings)
        return readings


def _puller(catalog: Catalog, live: LiveCatalog) -> "Puller | None":
    if catalog.settings.control_plane is None:
        return None
    from gateway.catalog.bundles.puller import Puller
    from gateway.catalog.bundles.source import build_source

    return Puller(build_source(catalog.definitions.main, catalog.settings.control_plane), live.mirror, live.set_bundle)


async def _open(store: Store) -> None:
    try:
        await store.open()
        await refuse_if_half_restored(store)
    except StoreRefused:
        raise
    except StoreError as error:
        log.warning("%s; starting without it", error)
