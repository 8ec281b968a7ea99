"""What follows once the mirror has been written back to a store that went back in time."""

import asyncio

from gateway.admin import erasure
from gateway.catalog.live import LiveCatalog
from gateway.records.error_boundary import ErrorBoundary
from gateway.records.incidents import Incidents
from gateway.records.recorder import Recorder
from gateway.store.documents import ERASURES, FLEET, erasure_name
from gateway.store.mirror import Lost

RETRY_SECONDS = 1


class StoreRecovery:
    def __init__(self, live: LiveCatalog, recorder: Recorder, incidents: Incidents) -> None:
        self._live = live
        self._recorder = recorder
        self._incidents = incidents
        self._erasures: set[str] = set()  # That the store had forgotten, so that their cells' records are back.
        self._is_due = asyncio.Event()
        live.mirror.on_gone_back.append(self._note)

    def _note(self, lost: Lost) -> None:
        self._incidents.store_went_back({kind: len(names) for kind, names in lost.items() if kind != FLEET})
        self._erasures.update(lost.get(ERASURES, ()))
        self._is_due.set()

    async def run(self) -> None:
        boundary = ErrorBoundary("recovering from a loss in the store")
        while await self._is_due.wait():
            await asyncio.sleep(RETRY_SECONDS)
            with boundary.round():
                await self._recorder.vault.check()  # The keys may have lain beside the store.
                due = set(self._erasures)
                for cell_id in await self._recorder.ledger.chains() if due else ():
                    if erasure_name(cell_id) in due:
                        await erasure.redo(self._live, self._recorder, cell_id)
                self._erasures -= due
                if not self._erasures:
                    self._is_due.clear()
