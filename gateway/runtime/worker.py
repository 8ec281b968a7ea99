"""One data plane, with its listeners and the tasks that keep it going."""

import asyncio
import gc
import time
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from math import ceil

from gateway.admin import console
from gateway.admin.tenant_api import TenantApi
from gateway.admission.lease_table import LeaseTable
from gateway.admission.limiter import Capacity
from gateway.admission.seats import sharing
from gateway.auth.key_cache import refresh_due
from gateway.catalog.live import Update
from gateway.cells.cell import Cell
from gateway.cells.index import CellIndex
from gateway.cells.shared_hosts import SharedHosts
from gateway.config.schema import Settings
from gateway.notify.watcher import Watcher
from gateway.proxy import descriptors
from gateway.proxy.cell_table import CellTable
from gateway.proxy.downstream.listener import Listener
from gateway.proxy.pipeline import GatewayPipeline
from gateway.proxy.plane import QUIET_SECONDS, DataPlane
from gateway.proxy.reserved import ReservedPaths
from gateway.records.incidents import Incidents
from gateway.records.recorder import Recorder
from gateway.runtime.key_persistence import KeyPersistence
from gateway.runtime.lease_renewal import LeaseRenewal
from gateway.runtime.plane_metrics import read_plane
from gateway.runtime.ports import Sockets
from gateway.runtime.process import Output
from gateway.runtime.usage_flush import UsageFlush
from gateway.runtime.worker_locks import WorkerLock
from gateway.store.interface import CallResult, Store, new_holder
from gateway.telemetry.metrics import Readings

REPLACED_SECONDS = 2  # For which idle connections stay open, when a client could go on at once with another gateway.


class Worker:
    def __init__(
        self,
        settings: Settings,
        workers: int,
        sockets: Sockets,
        store: Store,
        recorder: Recorder,
        incidents: Incidents,
        output: Output,
    ) -> None:
        server = settings.server
        table = LeaseTable(new_holder(), workers, time.time() - time.monotonic(), settings.store.patience)
        wanted = (ceil(total / workers) for total in (server.max_in_flight, server.max_streams))
        seats, streams = sharing(descriptors.room_for_requests(), *wanted)
        access_log = output.open_access_log() if server.access_log else None
        self._cells = cells = CellTable(server, Capacity(table, seats, streams))
        reserved = ReservedPaths(cells, console.local_reply, TenantApi(store, recorder).answer)
        self._plane = DataPlane(cells, GatewayPipeline(cells, reserved), access_log)
        self._lease_store = store.reserved()
        self._lease_renewal = LeaseRenewal(self._lease_store, table, self._note_answer)
        self._lock = WorkerLock(server.state_dir, table.holder)
        self._incidents = incidents
        self._key_persistence = KeyPersistence(store, lambda: self._cells.index.key_sets)
        self._recorder = recorder
        self._usage_flush = UsageFlush(self._plane, recorder)
        self._watcher = Watcher(cells, store, settings.notifications)
        self.shared_hosts = SharedHosts()
        self.is_replaced = False
        self._sockets = sockets
        self._output = output

    async def apply(self, update: Update) -> None:
        """Calls must not overlap."""
        index = self._cells.index
        if update.cells or update.shared_hosts is not self.shared_hosts:
            cells = filter(None, {**index.cells, **update.cells}.values())
            index = await asyncio.to_thread(CellIndex, cells, update.shared_hosts.edges)
            await self._key_persistence.restore_briefly(index.key_sets)
        self.shared_hosts, self._cells.default_tls = update.shared_hosts, update.shared_hosts.tls
        self._recorder.set_erasures(update.fleet_state.erasures)
        await self._plane.install(index, update.cells, update.fleet_state)
        self._watcher.follow(update.cells)

    def served_cells(self) -> Iterable[Cell]:
        return self._cells.index.cells.values()

    def note_replaced(self) -> None:
        """Another gateway has the ports, so a client that connects again will be served."""
        self.is_replaced = True

    def set_ready(self, is_ready: bool) -> None:
        self._plane.connections.is_stopping |= self._cells.is_ready and not is_ready
        self._cells.is_ready = is_ready

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        """On leaving, requests under way are given time to finish, and leases go back to the store."""
        plane = self._plane
        await self._lock.take(self._lease_store, lambda holder: self._incidents.worker_lost(holder, "killed"))
        async with asyncio.TaskGroup() as group:
            jobs = (
                self._refresh_keys,
                self._key_persistence.run,
                self._usage_flush.run,
                self._lease_renewal.run,
                self._watcher.run,
                self._watcher.publisher.run,
                plane.sweep_deadlines,
                plane.cells.tend,
                plane.cells.pacer.watch,
            )
            tasks = [group.create_task(job()) for job in jobs]
            listeners = [Listener(plane.connections, one, is_tls=False) for one in self._sockets.plain]
            listeners += [Listener(plane.connections, one, is_tls=True) for one in self._sockets.tls]
            gc.freeze()  # What was loaded stays, so the collector need not walk it again.
            yield
            for listener in listeners:
                listener.close()
            await plane.drain(
                plane.cells.settings.drain_timeout, REPLACED_SECONDS if self.is_replaced else QUIET_SECONDS
            )
            for task in tasks:
                task.cancel()
        await self._usage_flush.collect(is_last=True)
        await asyncio.gather(self._lease_renewal.stop(), self._key_persistence.stop(), self._watcher.stop())
        self._lock.release()

    async def read(self) -> Readings:
        readings = await read_plane(self._plane)
        readings["workers"][()] = 1
        readings["tasks"][()] = len(asyncio.all_tasks())
        readings["store_calls"][()] = self._lease_renewal.calls
        readings["store_errors"][()] = self._lease_renewal.failures
        readings["log_lines_dropped"][()] = self._output.dropped
        self._watcher.outbox.losses.add_readings(readings)
        return readings

    def _note_answer(self, answer: CallResult) -> None:
        if answer.has_gone_back:
            self._incidents.store_went_back({})
        for holder in answer.silent:
            self._incidents.worker_lost(holder, "silent")

    async def _refresh_keys(self) -> None:
        while True:
            refresh_due(self._cells.index.key_sets, time.time())
            await asyncio.sleep(0.25)
