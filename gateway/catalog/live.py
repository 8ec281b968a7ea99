"""Keep the catalog current while the gateway serves, from files, the store and bundles, and publish each change."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from math import inf
from operator import is_not, itemgetter

import orjson

from gateway.auth.assertion import Signer
from gateway.catalog.catalog import Catalog, Change, Entry
from gateway.catalog.definitions import Provenance, Supplied
from gateway.catalog.file_watcher import FileWatcher
from gateway.catalog.fleet_state import FleetState, FleetStateReader
from gateway.catalog.reservations import Reservation
from gateway.catalog.signing_keys import Sealer, SigningKeys
from gateway.cells.cell import Cell
from gateway.cells.shared_hosts import SharedHosts
from gateway.config import aws
from gateway.config.layers import Fault
from gateway.config.tables import Table
from gateway.offload import in_batches
from gateway.store.documents import OWNERS, REGISTRY
from gateway.store.interface import Document, Store, StoreError
from gateway.store.mirror import Mirror
from gateway.telemetry.metrics import Readings

log = logging.getLogger(__name__)

STORE_POLL_SECONDS = 0.7
SECRET_POLL_SECONDS = 5
_CELLS_PER_TURN = 50
_FAULTS_LOGGED = 20
_OWNERS_PER_WRITE = 1000
_WRITE_SECONDS = 1
_FIRST_KEY_SECONDS = 6  # At the start, when nothing else waits for it.


@dataclass(frozen=True, slots=True)
class Update:
    """What a data plane is sent."""

    cells: Mapping[str, Cell | None]  # Those that are new, changed or gone.
    shared_hosts: SharedHosts
    fleet_state: FleetState


@dataclass(frozen=True, slots=True)
class Observed:
    """What observers are passed, just before the data planes get the update."""

    fleet_state: FleetState
    changes: Sequence[tuple[str, Cell | None, Cell | None, Provenance]] = ()  # The id, and the cell before and after.
    while_stopped: Sequence[tuple[str, str, Provenance]] = ()  # The id, and "added" or "changed" in its reservation.


class LiveCatalog:
    def __init__(self, catalog: Catalog, store: Store, mirror: Mirror, sealer: Sealer) -> None:
        self.settings = catalog.settings
        self.store = store
        self.mirror = mirror
        self.entries: dict[str, Entry] = {}  # The catalog's, as last published, and safe to read on the event loop.
        self.registry: Mapping[str, Document] = {}  # As `entries` has it, for `Mirror.write`.
        self.publish: Callable[[Update], Awaitable[None]] | None = None
        self.observers: list[Callable[[Observed], None]] = []
        self._catalog = catalog
        self._lock = asyncio.Lock()
        self._syncing = asyncio.Lock()
        self.has_read_store = asyncio.Event()
        self._registry: dict[str, Supplied] = {}
        self._fleet = FleetStateReader(mirror)
        self._keys = SigningKeys(store, mirror, sealer, catalog.settings.server)
        self._has_synced = asyncio.Event()
        self._asserted: set[str] = set()  # Cells that need signing keys.
        self._recorded: dict[str, Reservation] = {}  # As the store has them.
        self._reservations: dict[str, Reservation] = {}  # As `entries` has them.
        self._unrecorded: set[str] = set()
        self._retry_at = inf
        self._own_faults: list[Fault] = []
        self._published = (catalog.shared_hosts, self._fleet.current)
        self._warned_of = catalog.settings
        self._reloads = {"applied": 0, "failed": 0}
        self._must_reread = asyncio.Event()

    async def start(self, bundled: Mapping[str, Supplied]) -> None:
        """Build every cell. Without the store, the mirror's files stand in for it."""
        with suppress(StoreError):
            await self.mirror.refresh()
            self.has_read_store.set()
        self._read_owners()
        with suppress(StoreError):
            await self._keys.read()
        self._registry, self.registry = self._read_mirror()
        self._catalog.definitions.supply("bundle", bundled)
        self._take(await asyncio.to_thread(self._start, self._registry))
        await self._make_first_key(_FIRST_KEY_SECONDS)
        self._published = (self._catalog.shared_hosts, self._fleet.current)

    def everything(self) -> Update:
        cells = {cell_id: entry.cell for cell_id, entry in self.entries.items() if entry.cell}
        return Update(cells, *self._published)

    @property
    def shared_hosts(self) -> SharedHosts:
        return self._published[0]

    @property
    def fleet_state(self) -> FleetState:
        return self._published[1]

    def announce(self) -> None:
        """Log what the start found."""
        warnings = [warning for entry in self.entries.values() if entry.cell for warning in entry.cell.warnings]
        for warning in dict.fromkeys(self._catalog.shared_host_warnings + warnings):
            log.warning("%s", warning)
        self._log_own_faults()
        for cell_id, entry in self.entries.items():
            _log_entry(cell_id, None, entry, is_start=True)
        differing = [
            (cell_id, "changed" if cell_id in self._recorded else "added", self.entries[cell_id].definition.origin)
            for cell_id, reservation in self._reservations.items()
            if self.has_read_store.is_set() and reservation != self._recorded.get(cell_id)
        ]
        self._notify_observers(Observed(self.fleet_state, while_stopped=differing))

    def _notify_observers(self, observed: Observed) -> None:
        for observe in self.observers:
            observe(observed)

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as group:
                follows = self._follow_files, self._follow_store, self._follow_keys, self._follow_secrets
                for follow in (*follows, self._follow_clock, self._follow_signal):
                    group.create_task(follow())
        finally:
            # A cell that was added a moment ago must own its host after the restart too.
            if self.has_read_store.is_set():
                with suppress(StoreError, TimeoutError):
                    async with asyncio.timeout(_WRITE_SECONDS):
                        await self.mirror.refresh()
                        await self.mirror.write_back()
                        await self._record_owners()
                        await self.mirror.touch(0)
            await self.mirror.save(is_last=True)

    def reread_everything(self) -> None:
        self._must_reread.set()

    async def trial(self, cell_id: str, table: Table) -> Cell:
        """The cell that putting `table` in the registry would make. Raises ConfigError, or Clashes."""
        async with self._lock:
            return await asyncio.to_thread(self._catalog.trial, cell_id, table)

    async def signer(self, cell: Cell | None = None) -> Signer:
        """With a key if `cell` needs one, though it may not serve yet. Raises StoreError."""
        if cell and cell.is_asserted and not self._fleet.current.signing_keys:
            await self._keys.tend(are_used=True)
            await self.sync()
        return Signer(self._fleet.current.signing_keys, self.settings.server.assertion_ttl)

    async def replace_signing_keys(self) -> None:
        """Raises StoreError."""
        await self._keys.replace()
        await self.sync()

    async def set_bundle(self, cells: Mapping[str, Supplied]) -> None:
        await self._change(partial(self._catalog.supply, "bundle", cells))

    async def sync(self) -> None:
        """Catch up with the store, and return once this replica serves what it holds. Raises StoreError."""
        async with self._syncing:
            await self.mirror.refresh()
            await self._serve_mirror()
            self._has_synced.set()
            try:
                await self.mirror.write_back()
                await self.mirror.touch()
                await self._record_owners()
            finally:
                await self.mirror.save()

    async def _serve_mirror(self) -> None:
        registry, documents = self._read_mirror()
        if not self.has_read_store.is_set():
            self._read_owners()
            await self._change(partial(self._start, registry))
            self.has_read_store.set()
        elif registry is not self._registry or self._fleet.current is not self._published[1]:
            await self._change(partial(self._supply, registry, self.fleet_state, self._fleet.current))
        self._registry, self.registry = registry, documents

    def add_readings(self, readings: Readings) -> None:
        for state in ("active", "provisioning", "suspended"):
            readings["cells"][state,] = 0
        for cell_id, entry in self.entries.items():
            if entry.cell:
                readings["cells"][entry.cell.settings.state,] += 1
            if entry.faults:
                readings["cell_config_broken"][cell_id,] = 1
        readings["config_broken"][()] = bool(self._own_faults)
        readings["reloads"].update(((result,), count) for result, count in self._reloads.items())

    def _start(self, registry: Mapping[str, Supplied]) -> Change:
        self._catalog.definitions.supply("api", registry)
        return self._catalog.start(list(self._recorded.items()))

    def _supply(self, registry: Mapping[str, Supplied], old: FleetState, new: FleetState) -> Change:
        """An id that was erased meanwhile starts afresh, or a broken new cell would serve as the erased one."""
        change = Change()
        if old.erasures is not new.erasures:
            kept = {name: one for name, one in registry.items() if old.epoch(name) == new.epoch(name)}
            change = self._catalog.supply("api", kept)
        return change | self._catalog.supply("api", registry)

    def _read_owners(self) -> None:
        records = [(*orjson.loads(one.text), name) for name, one in self.mirror.documents(OWNERS).items()]
        records.sort(key=itemgetter(0), reverse=True)
        self._recorded = {name: Reservation.from_json(stored) for _, stored, name in records}

    async def _change(self, step: Callable[[], Change]) -> None:
        async with self._lock:
            try:
                change = await asyncio.to_thread(step)
            except Exception:  # No input may take down the cells that serve.
                log.exception("a reload met a fault in the gateway, and the cells stay as they were")
                self._reloads["failed"] += 1
                return
            before = {cell_id: self.entries.get(cell_id) for cell_id in change.entries}
            self._take(change)
            await self._make_first_key(_WRITE_SECONDS)
            current = (self._catalog.shared_hosts, self._fleet.current)
            has_changed = bool(change.cells) or any(map(is_not, self._published, current))
            self._published = current
            changes = (
                (cell_id, old.cell if (old := before[cell_id]) else None, cell, entry.definition.origin)
                for cell_id, cell in change.cells.items()
                if (entry := self.entries.get(cell_id) or before[cell_id])
            )
            try:
                async for some in in_batches(changes, _CELLS_PER_TURN):
                    self._notify_observers(Observed(self.fleet_state, some))
            except asyncio.CancelledError:  # A stop must not keep the rest out of the audit chains.
                self._notify_observers(Observed(self.fleet_state, list(changes)))
                raise
            if has_changed and self.publish:
                await self.publish(Update(change.cells, *current))
            has_failed = self._log_own_faults()
            async for ids in in_batches(sorted(before), _CELLS_PER_TURN):
                for cell_id in ids:  # Old cells are freed here, a few at a time.
                    has_failed |= _log_entry(cell_id, before.pop(cell_id), self.entries.get(cell_id))
            self._reloads["applied"] += has_changed
            self._reloads["failed"] += has_failed

    async def _make_first_key(self, patience: float) -> None:
        """Before a cell that signs is served. What fails here, `_follow_keys` does later."""
        if self._asserted and not self._fleet.current.signing_keys and self.has_read_store.is_set():
            with suppress(StoreError, TimeoutError):
                async with asyncio.timeout(patience):
                    await self._keys.tend(are_used=True)
            self._fleet.current = self._fleet.current._replace(signing_keys=self._keys.current)

    def _take(self, change: Change) -> None:
        self._asserted.difference_update(change.cells)
        self._asserted.update(cell.id for cell in change.cells.values() if cell and cell.is_asserted)
        self._unrecorded |= change.entries
        self._retry_at = self._catalog.retry_at
        self._reservations = dict(self._catalog.reservations.by_cell)
        for cell_id in sorted(change.entries):
            if (entry := self._catalog.entries.get(cell_id)) is None:
                self.entries.pop(cell_id, None)
            else:
                self.entries[cell_id] = entry

    def _log_own_faults(self) -> bool:
        known, self._own_faults = self._own_faults, self._catalog.own_faults
        for fault in (new := [fault for fault in self._own_faults if fault not in known]):
            log.error("%s; what serves stays as it is", fault)
        written = self._catalog.definitions.main.settings
        if written != self._warned_of and written.fixed_part != self.settings.fixed_part:
            log.warning("the gateway's own settings have changed, and take effect at the next start")
        self._warned_of = written
        return bool(new)

    def _read_mirror(self) -> tuple[dict[str, Supplied], Mapping[str, Document]]:
        """Brings the fleet's state up to date, and returns the registry: parsed, and as it is stored."""
        self._fleet.read(self._keys.current)
        if (documents := self.mirror.documents(REGISTRY)) is self.registry:
            return self._registry, documents
        kept = {
            name: one for name, one in self._registry.items() if name in documents and one.tag == documents[name].tag
        }
        new = {
            name: Supplied(orjson.loads(one.text), tag=one.tag) for name, one in documents.items() if name not in kept
        }
        return kept | new, documents

    async def _record_owners(self) -> None:
        while some := list(self._unrecorded)[:_OWNERS_PER_WRITE]:
            current = {cell_id: self._reservations.get(cell_id) for cell_id in some}
            self._unrecorded.difference_update(some)
            changed = {name: one for name, one in current.items() if one != self._recorded.get(name)}
            texts = {name: _stored(one) if one else None for name, one in changed.items()}
            try:
                if texts:
                    await self.mirror.write(OWNERS, texts)
            except (StoreError, asyncio.CancelledError):
                self._unrecorded.update(some)
                raise
            for name, reservation in changed.items():
                if reservation is None:
                    del self._recorded[name]
                else:
                    self._recorded[name] = reservation

    async def _follow_files(self) -> None:
        folder = self.settings.server.cells_dir
        watcher = FileWatcher(self._catalog.reader.signatures, folder)
        try:
            while True:
                await self._change(partial(self._catalog.reread, await watcher.changes()))
        finally:
            watcher.close()

    async def _follow_store(self) -> None:
        while True:
            with suppress(StoreError):  # The workers log an outage.
                await self._fleet.remove_lapsed()
            with suppress(StoreError):
                await self.sync()
            await asyncio.sleep(STORE_POLL_SECONDS)

    async def _follow_keys(self) -> None:
        """Apart from `sync`, so that a keyring that hangs holds up no revocation."""
        while await self._has_synced.wait():
            self._has_synced.clear()
            with suppress(StoreError):
                await self._keys.tend(are_used=bool(self._asserted))
            if self._keys.current != self.fleet_state.signing_keys:
                async with self._syncing:
                    await self._serve_mirror()

    async def _follow_secrets(self) -> None:
        while True:
            await asyncio.sleep(SECRET_POLL_SECONDS)
            await self._refresh_secrets(is_forced=False)

    async def _follow_clock(self) -> None:
        while True:
            await asyncio.sleep(1)
            if self._retry_at <= time.time():
                await self._change(self._catalog.retry_due)

    async def _refresh_secrets(self, *, is_forced: bool) -> None:
        def refresh() -> list[str]:
            names = [reference[4:] for reference in self._catalog.references if reference.startswith("aws:")]
            return [f"aws:{name}" for name in aws.refresh(names, is_forced=is_forced)]

        if changed := await asyncio.to_thread(refresh):
            await self._change(partial(self._catalog.reread, (), changed))

    async def _follow_signal(self) -> None:
        while await self._must_reread.wait():
            self._must_reread.clear()
            log.info("reading every file and secret again")
            await self._change(self._catalog.reread_everything)
            await self._refresh_secrets(is_forced=True)


def _stored(reservation: Reservation) -> str:
    return orjson.dumps([time.time(), tuple(reservation)]).decode()


def _log_entry(cell_id: str, old: Entry | None, new: Entry | None, *, is_start: bool = False) -> bool:
    """Returns whether the cell has a new fault."""
    if new is None:
        log.info("cell %s is removed", cell_id)
        return False
    if new.definition.overrides and not (old and old.definition.overrides):
        log.warning("%s overrides cell %s from the %s", new.definition.layer.file, cell_id, new.definition.overrides)
    if new.faults and not (old and old.faults == new.faults):
        for fault in new.faults[:_FAULTS_LOGGED]:
            log.error("%s; cell %s %s", fault, cell_id, "keeps its last good version" if new.cell else "is skipped")
        if (more := len(new.faults) - _FAULTS_LOGGED) > 0:
            log.error("cell %s has %d more faults, which `cellgate check` lists", cell_id, more)
        return True
    if new.cell and not new.faults and not is_start and not (old and old.cell is new.cell and not old.faults):
        log.info("cell %s is %s, and %s", cell_id, "changed" if old and old.cell else "added", new.cell.settings.state)
        for warning in new.cell.warnings:
            log.warning("%s", warning)
    return False
