"""The cells that one process serves, the state of each, and what they all draw on."""

import asyncio
import time

from gateway.admission.limiter import Capacity
from gateway.auth.assertion import Signer
from gateway.catalog.fleet_state import FleetState
from gateway.cells.cell import Cell
from gateway.cells.index import CellIndex
from gateway.cells.shared import Tls
from gateway.config.schema import Server
from gateway.proxy.cell_state import CellState, Unattributed
from gateway.proxy.pacer import Pacer, Pacing
from gateway.proxy.upstream.backends import Backends
from gateway.proxy.upstream.dial import Dialer
from gateway.proxy.write_batch import WriteBatch
from gateway.records.usage_buffer import UsageBuffer

_TEND_SECONDS = 0.1
_TOKEN_SWEEP_SECONDS = 30


class CellTable:
    def __init__(self, settings: Server, capacity: Capacity) -> None:
        self.settings = settings
        self.capacity = capacity
        self.index = CellIndex(())
        self.states: dict[str, CellState] = {}
        self.removed: dict[CellState, float] = {}  # Of cells that have gone, and when their requests are cut.
        self.fleet_state = FleetState()
        self.default_tls: Tls | None = None
        self.is_ready = False
        self.signer = Signer((), settings.assertion_ttl)
        self.pacer = Pacer()
        self.edge_pacing = Pacing(self.pacer, 1)  # For callers that an edge has yet to verify.
        self.writes = WriteBatch()
        self.unflushed: set[UsageBuffer] = set()
        self.unattributed = Unattributed(Pacing(self.pacer, 1), UsageBuffer("", "", self.unflushed))
        self.dialer = Dialer(settings, self.writes)

    def open(self, cell: Cell) -> CellState:
        pacing = Pacing(self.pacer, cell.settings.quota.weight)
        backends = Backends(cell, self.dialer, pacing, self.signer)
        usage = UsageBuffer(cell.id, self.fleet_state.epoch(cell.id), self.unflushed)
        self.states[cell.id] = state = CellState(cell, self.capacity, pacing, backends, usage)
        self._revoke(cell)
        return state

    def tls_for(self, host: bytes) -> Tls | None:
        owner = self.index.owner(host)
        return (owner.own_tls if owner else None) or self.default_tls

    def state_of(self, cell: Cell) -> CellState:
        """For the version that is in the index."""
        if (state := self.states.get(cell.id)) is None:
            return self.open(cell)
        if state.cell is not cell:
            state.adopt(cell)
            self._revoke(cell)
        return state

    def install(self, index: CellIndex, fleet_state: FleetState) -> None:
        """Swap in a new set of cells, in one step. A changed cell's state follows at its next request, or `update`."""
        self.index = index
        self.pacer.has_neighbours = len(index.cells) > 1
        for edge in index.edges.values():
            edge.auth.follow_keys()
        self.capacity.seats.all_weight = self.capacity.streams.all_weight = max(1, index.weight)
        old, self.fleet_state = self.fleet_state, fleet_state
        if fleet_state.signing_keys != old.signing_keys:
            self.signer.use(fleet_state.signing_keys)
        if fleet_state.erasures != old.erasures:
            self.capacity.table.void(lambda cell_id, epoch: epoch != fleet_state.epoch(cell_id))
            for cell_id in [name for name, one in self.states.items() if one.epoch != fleet_state.epoch(name)]:
                self._remove(cell_id)
                self.update(cell_id)
        if fleet_state.revocations != old.revocations:
            for cell_id, state in self.states.items():
                if old.revocations is None or cell_id in old.revocations or fleet_state.marks(cell_id):
                    self._revoke(state.cell)

    def update(self, cell_id: str) -> None:
        if (cell := self.index.cells.get(cell_id)) is None:
            self._remove(cell_id)
        elif cell_id in self.states or cell.settings.upstream.health:
            self.state_of(cell)

    def _remove(self, cell_id: str) -> None:
        if (state := self.states.pop(cell_id, None)) is not None:
            self.removed[state] = time.monotonic() + self.settings.drain_timeout
            state.backends.close()

    def _revoke(self, cell: Cell) -> None:
        cell.auth.revoke(self.fleet_state.marks(cell.id))

    async def tend(self) -> None:
        """Look after backends and forget expired tokens, a few cells at a time."""
        tokens_due = 0.0
        while True:
            await asyncio.sleep(_TEND_SECONDS + min(1, len(self.states) / 1000))
            if forget := time.monotonic() >= tokens_due:
                tokens_due = time.monotonic() + _TOKEN_SWEEP_SECONDS
                for edge in self.index.edges.values():
                    edge.auth.forget_expired(time.time())
            for number, state in enumerate(list(self.states.values())):
                state.backends.tend(time.monotonic())
                if forget:
                    state.cell.auth.forget_expired(time.time())
                    if state.cell.policy:
                        state.cell.policy.forget()
                    state.limiter.age(time.monotonic())
                if forget or number % 100 == 99:
                    await asyncio.sleep(0)
