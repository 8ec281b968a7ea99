"""The gateway's own pipeline and cells, with no listener. Quota is leased from a copy of the store's figures."""

import asyncio
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Self, TypeVar

from gateway.admin import console
from gateway.admission.lease_table import LeaseTable
from gateway.admission.limiter import Capacity
from gateway.admission.seats import Seats
from gateway.auth.assertion import SigningKey
from gateway.auth.key_cache import WAIT_SECONDS, KeySet
from gateway.catalog.catalog import Catalog
from gateway.catalog.definitions import Supplied
from gateway.catalog.live import LiveCatalog
from gateway.cells.index import CellIndex
from gateway.cli.explain.store_view import StoreView
from gateway.cli.explain.transcript import Transcript
from gateway.proxy.cell_table import CellTable
from gateway.proxy.pipeline import GatewayPipeline
from gateway.proxy.request import Request
from gateway.proxy.reserved import ReservedPaths
from gateway.refusal import LocalReply
from gateway.runtime.key_persistence import KeyPersistence
from gateway.store import interface, rules
from gateway.waiting import Wait, WaitQueue

T = TypeVar("T")

MAX_FAULTS_SHOWN = 5


class _Waiter(asyncio.Event):
    def __init__(self, on_waking: Callable[[], None]) -> None:
        super().__init__()
        self._on_waking = on_waking

    def wake(self) -> None:
        self._on_waking()
        self.set()


async def _is_woken(queue: WaitQueue, patience: float, on_waking: Callable[[], None] = lambda: None) -> bool:
    queue.add(waiter := _Waiter(on_waking))
    with suppress(TimeoutError):
        await asyncio.wait_for(waiter.wait(), patience)
    queue.discard(waiter)
    return waiter.is_set()


class DryRun:
    def __init__(self, catalog: Catalog, live: LiveCatalog, stored: StoreView) -> None:
        server, update = catalog.settings.server, live.everything()
        self.entries = live.entries
        self.stored = stored
        self._table = LeaseTable("explain", 1, time.time() - time.monotonic())
        self.cells = CellTable(server, Capacity(self._table, Seats(server.max_in_flight), Seats(1)))
        self._pipeline = GatewayPipeline(self.cells, ReservedPaths(self.cells, console.local_reply, _no_api))
        index = CellIndex(filter(None, update.cells.values()), update.shared_hosts.edges)
        self.cells.install(index, update.fleet_state)
        self.cells.is_ready = True
        if stored.is_down:
            self._table.lost()
        elif not update.fleet_state.signing_keys:
            # A gateway would make its first key now. This one is thrown away, so it is not shown as published.
            signer, published = self.cells.signer, self.cells.signer.published
            signer.use([SigningKey.make(time.time())])
            signer.published = published

    @classmethod
    async def build(cls, catalog: Catalog, stored: StoreView, out: Transcript) -> Self:
        out.say("store", stored.status, False if stored.is_down else None)
        live = stored.live(catalog)
        await live.start(await _bundled(catalog, live, out))
        if not live.has_read_store.is_set():
            raise interface.StoreError(f"the store at {stored.store} stopped answering; try again")
        if faults := catalog.all_faults:
            for fault in faults[:MAX_FAULTS_SHOWN]:
                out.say("config", str(fault), False)
            text = "a broken cell is left out here, but a running gateway may still serve its last good version"
            out.say("config", f"{text}; `cellgate check` lists every fault")
        return cls(catalog, live, stored)

    async def load_keys(self, key_sets: Iterable[KeySet]) -> None:
        """Get the keys that a running gateway would have: those in the store, or else the provider's."""
        some = set(key_sets)
        await KeyPersistence(self.stored.store, lambda: some).restore_briefly(some)
        for one in some:
            if one.saved_at is None or one.saved_at + one.ttl <= time.time():
                one.refresh()
        give_up = time.monotonic() + WAIT_SECONDS
        for one in some:
            if one.is_fetching:
                await _is_woken(one.queue, give_up - time.monotonic())

    async def decide(self, request: Request, body: bytes) -> LocalReply | None:
        """None if the request would be forwarded."""

        def step() -> None:
            try:
                self._pipeline.decide(request, time.monotonic())
            except Wait as wait:
                if wait.buffer is None:
                    raise
                wait.buffer.add(body)
                self._pipeline.decide(request, time.monotonic())

        return await self.attempt(step)

    async def attempt(self, step: Callable[[], T]) -> T | LocalReply:
        """Wait as a request does. It retries inside `wake`, because an offloaded result is kept only that long."""
        give_up: dict[WaitQueue, float] = {}
        outcomes: list[T | Exception] = []

        def run() -> None:
            try:
                outcomes.append(step())
            except Exception as error:
                outcomes.append(error)

        run()
        while isinstance(outcome := outcomes.pop(), Wait):
            patience = give_up.setdefault(outcome.queue, time.monotonic() + outcome.patience) - time.monotonic()
            if self.stored.is_down and self._table.backlog(outcome.queue):
                return outcome.otherwise
            if patience > 0 and self._table.backlog(outcome.queue):
                await self._lease()
                run()
            elif patience <= 0 or not await _is_woken(outcome.queue, patience, run):
                return outcome.otherwise
        if isinstance(outcome, Exception) and not isinstance(outcome, LocalReply):
            raise outcome
        return outcome

    async def _lease(self) -> None:
        """The store's own rules, on records that are then thrown away. Rates and slots start unused."""
        call = self._table.next_call(time.monotonic())
        keys = [one.key for one in call.asks if one.kind == interface.Kind.BUDGET]
        taken = await self.stored.store.budgets_taken(keys)
        now = int(time.time() * 1000)
        grants = [
            rules.settle(ask, taken.get(ask.key), call.holder, [call.holder], now, False).grant for ask in call.asks
        ]
        self._table.answered(interface.CallResult(now, 1, False, grants, []), time.monotonic())


async def _no_api(request: Request) -> LocalReply:
    raise NotImplementedError("a dry run stops at the call")


async def _bundled(catalog: Catalog, live: LiveCatalog, out: Transcript) -> Mapping[str, Supplied]:
    if catalog.settings.control_plane is None:
        return {}
    from gateway.catalog.bundles.bundle_store import BundleStore
    from gateway.catalog.bundles.source import build_source

    source = build_source(catalog.definitions.main, catalog.settings.control_plane)
    if (bundle := await BundleStore(live.mirror, source.keys).latest()) is None:
        out.say("bundle", "none was found in the store, so the control plane's cells are not known")
        return {}
    out.say("bundle", f"serial {bundle.serial}, from the store")
    return bundle.cells
