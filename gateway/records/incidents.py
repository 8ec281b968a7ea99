"""Tell of what may have cost records: a store that went back in time, and a worker that did not stop as it should."""

import logging
from collections.abc import Callable, Iterable, Mapping
from math import inf
from time import monotonic
from typing import Any

from gateway.cells.cell import Cell
from gateway.records.chain import WENT_BACK, WORKER_LOST
from gateway.records.recorder import Recorder
from gateway.records.vault import GATEWAY
from gateway.telemetry.metrics import Readings

log = logging.getLogger(__name__)

SAME_SECONDS = 3  # The leases and the mirror each notice the same loss.


class Incidents:
    def __init__(self, recorder: Recorder) -> None:
        self.cells: Callable[[], Iterable[Cell]] = tuple
        self._recorder = recorder
        self._rollbacks = 0
        self._rolled_back_at = -inf

    def store_went_back(self, restored: Mapping[str, int]) -> None:
        """`restored` counts the documents of each kind that were written back."""
        if restored:
            log.warning("written back to the store: %s", ", ".join(f"{kind}: {n}" for kind, n in restored.items()))
            self._recorder.note(GATEWAY, "store.restored", restored)
        if monotonic() < self._rolled_back_at + SAME_SECONDS:
            return
        self._rollbacks, self._rolled_back_at = self._rollbacks + 1, monotonic()
        log.error(
            "the store has gone back in time; replicas write back the revocations, cells and budgets that they know. "
            "Later usage and audit entries are lost, as is what idle actors had spent; check the store's persistence"
        )
        self._note(WENT_BACK, {})

    def worker_lost(self, holder: str, cause: str) -> None:
        log.warning("worker %s ended uncleanly (%s), so its last usage and receipts may be lost", holder, cause)
        self._note(WORKER_LOST, {"cause": cause})

    def add_readings(self, readings: Readings) -> None:
        readings["store_rollbacks"][()] = readings["store_rollbacks"].get(()) + self._rollbacks

    def _note(self, kind: str, facts: Mapping[str, Any]) -> None:
        for chain in (GATEWAY, *(cell.id for cell in self.cells() if cell.settings.receipts != "none")):
            self._recorder.note(chain, kind, facts)
