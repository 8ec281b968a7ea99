"""One process's data plane. It acts on the requests under way when a cell changes, a deadline passes or it stops."""

import asyncio
import logging
import time
from collections.abc import Iterable

from gateway.auth.actor import token_expired
from gateway.catalog.fleet_state import FleetState
from gateway.cells.cell import suspended
from gateway.cells.index import CellIndex, unknown_cell
from gateway.offload import in_batches
from gateway.proxy import resets
from gateway.proxy.cell_table import CellTable
from gateway.proxy.downstream.connections import Connections
from gateway.proxy.exchange import Exchange, Exchanges, Pipeline
from gateway.refusal import Refusal
from gateway.telemetry.output import LineWriter

log = logging.getLogger(__name__)

TICK_SECONDS = 0.1
QUIET_SECONDS = 0.5
_CELLS_PER_TURN = 50


class DataPlane:
    def __init__(
        self, cells: CellTable, pipeline: Pipeline, access_log: LineWriter | None, *, from_gateway: bool = False
    ) -> None:
        self.cells = cells
        self.exchanges = Exchanges(pipeline, cells, access_log)
        self.connections = Connections(self.exchanges, from_gateway)
        cells.dialer.make_room = lambda: self.connections.make_room(for_descriptors=True)

    async def install(self, index: CellIndex, changed: Iterable[str], fleet_state: FleetState) -> None:
        """Swap in a new set of cells, and cut what they no longer allow."""
        has_new_revocations = fleet_state.revocations != self.cells.fleet_state.revocations
        self.cells.install(index, fleet_state)
        for one in list(self.exchanges.open) if has_new_revocations else ():
            state, actor = one.request.state, one.request.actor
            if state and actor and (refusal := state.cell.auth.objection(actor)):
                self._cut(one, refusal)
        for stream in list(self.exchanges.streams):
            if (cell := index.cells.get(stream.charges.state.cell.id)) and cell.settings.state != "active":
                self._cut(stream, suspended())
        async for some in in_batches(changed, _CELLS_PER_TURN):
            for cell_id in some:
                self.cells.update(cell_id)

    async def sweep_deadlines(self) -> None:
        """Requests have no timers of their own: each notes a deadline, and this looks at them all."""
        while True:
            # With many connections a sweep takes a while, so it comes less often.
            await asyncio.sleep(min(1, TICK_SECONDS + len(self.connections.open) / 20_000))
            resets.wake_readers()
            now = time.monotonic()
            self._cut_removed_cells(now)
            self._expire_exchanges(now, time.time())
            self.connections.expire(now)

    async def drain(self, patience: float, quiet_seconds: float = QUIET_SECONDS) -> None:
        """Let the requests under way finish, for a while, and then close everything."""
        await self.connections.drain(patience, quiet_seconds)
        for state in self.cells.states.values():
            state.backends.close()
        await asyncio.sleep(0.01)  # For the transports to report their ends, so that each request is logged.

    def _cut_removed_cells(self, now: float) -> None:
        overdue = {state for state, deadline in self.cells.removed.items() if deadline <= now}
        for one in list(self.exchanges.open) if overdue else ():
            if one.request.state in overdue:
                self._cut(one, unknown_cell())
        for state in overdue:
            del self.cells.removed[state]

    def _expire_exchanges(self, now: float, unix_time: float) -> None:
        for stream in [one for one, cut_at in self.exchanges.streams.items() if cut_at <= unix_time]:
            self._cut(stream, token_expired())
        for exchange in [one for one in self.exchanges.open if one.is_due(now)]:
            try:
                if exchange in self.exchanges.open and exchange.is_due(now):  # An earlier end may have woken it.
                    exchange.expire()
            except Exception:  # One request's fault must not end the process for every cell.
                log.exception("a time-out met a fault in the gateway")
                exchange.abort()

    def _cut(self, exchange: Exchange, refusal: Refusal) -> None:
        if exchange in self.exchanges.open:  # One that ends frees a seat, and that may have ended this one.
            exchange.refuse(refusal)
