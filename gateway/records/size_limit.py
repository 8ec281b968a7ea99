"""Keep the audit chains within `records.max_size` and the store's memory. The longest gives way first."""

import asyncio
import logging
from collections.abc import Mapping
from statistics import fmean
from time import monotonic

from gateway.offload import in_batches
from gateway.records.audit_writer import tip_of
from gateway.records.error_boundary import ErrorBoundary
from gateway.records.recorder import Recorder
from gateway.store.interface import Memory, Store
from gateway.telemetry.log import Throttle
from gateway.telemetry.metrics import Readings

log = logging.getLogger(__name__)

POLL_SECONDS = 1
HIGH, LOW = 0.8, 0.7  # Of a server's memory: where trimming begins and ends.
LEAST = 0.25  # Of it. Chains that take less are not what fills the server, so they are left alone.
MIN_ENTRIES = 100  # No chain is trimmed below this.
_OVERHEAD = 150  # Bytes that a store needs for an entry, besides its text.
_ENTRIES_PER_TRIM = 10_000  # A store does nothing else meanwhile.
_BATCH = 500


def eviction_warning(memory: list[Memory]) -> str | None:
    policy = next((one.eviction for one in memory if one.eviction), None)
    return policy and (
        f"the store's maxmemory-policy is {policy}, so when it is full it forgets what has been spent; "
        "set it to noeviction"
    )


def level_for(lengths: Mapping[str, int], total: int) -> int:
    """The greatest length to which the longest chains can be cut so that all fit in `total`."""
    rest = sorted(lengths.values(), reverse=True)
    while rest and rest[-1] * len(rest) <= total:
        total -= rest.pop()
    return max(MIN_ENTRIES, total // len(rest) if rest else max(lengths.values(), default=0))


class SizeLimit:
    def __init__(self, store: Store, recorder: Recorder) -> None:
        self._store = store
        self._recorder = recorder
        self._memory: list[Memory] = []
        self._trimmed = 0
        self._least_when_full = 0.0
        self._warnings = Throttle(600)

    async def run(self) -> None:
        boundary, eviction = ErrorBoundary("limiting the size of the records"), None
        while True:
            began = monotonic()
            with boundary.round():
                self._memory = await self._store.memory()
                if (warning := eviction_warning(self._memory)) and warning != eviction:
                    log.warning("%s", warning)
                eviction, began = warning, monotonic()
                for server in self._memory:
                    await self._fit(server)
            await asyncio.sleep(POLL_SECONDS + min(30, 10 * (monotonic() - began)))  # Counting many chains is slow.

    def add_readings(self, readings: Readings) -> None:
        readings["audit_entries_trimmed"][()] = self._trimmed
        if ratios := [1 if one.is_full else one.used / one.limit for one in self._memory if one.limit or one.is_full]:
            readings["store_memory_ratio"][()] = max(ratios)

    async def _fit(self, server: Memory) -> None:
        ledger, most = self._recorder.ledger, self._recorder.settings.max_size / len(self._memory)
        is_short = server.is_full or 0 < HIGH * server.limit < server.used
        if not any(one.is_full for one in self._memory):
            self._least_when_full = 0.0
        if not is_short and 0 < server.used < most:
            return
        last, lengths = {}, {}
        async for some in in_batches(filter(server.holds, await ledger.chains()), _BATCH):
            for chain, entry in (await ledger.last_entries(some)).items():
                tip = tip_of(entry)
                last[chain], lengths[chain] = tip.seq, tip.seq - tip.floor + 1
        if not lengths or not (sample := await ledger.entries(max(lengths, key=lengths.__getitem__), 0, 50)):
            return
        each = _OVERHEAD + fmean(len(text) for _, text in sample)
        size = each * sum(lengths.values())
        room = size if size <= most else 0.9 * most
        if is_short and server.limit:
            room = min(room, max(LEAST * server.limit, size - server.used + LOW * server.limit))
        elif is_short:  # It will not say what it holds. If one trim does not help, something else fills it.
            self._least_when_full = self._least_when_full or LOW * size
            room = min(room, self._least_when_full)
        level = level_for(lengths, round(room / each))
        for chain in sorted((chain for chain in lengths if lengths[chain] > level), key=lambda chain: -lengths[chain]):
            remedy = "give the store more memory" if is_short else "raise records.max_size"
            self._warnings.warn(f"audit chain {chain} is trimmed to {level:,} entries; export it sooner, or {remedy}")
            floor, goal = last[chain] - lengths[chain] + 1, last[chain] - level + 2
            while floor < goal and await self._recorder.audit.trim(chain, step := min(goal, floor + _ENTRIES_PER_TRIM)):
                self._trimmed, floor = self._trimmed + step - floor, step
