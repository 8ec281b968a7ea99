"""Renew this worker's quota leases with the store."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from time import monotonic

from gateway.admission.lease_table import LeaseTable
from gateway.store.interface import Call, CallResult, Store, StoreError

log = logging.getLogger(__name__)

LATE_SECONDS = 0.09
STALLED_SECONDS = 0.215
RETRY_SECONDS = 0.2
GAP_SECONDS = 0.001  # Between calls, so that more leases share the next one.
RESTORING_GAP_SECONDS = 0.02  # Those who wait for a budget ask again after each answer.
STOP_SECONDS = 3


class LeaseRenewal:
    def __init__(self, store: Store, table: LeaseTable, on_answer: Callable[[CallResult], None]) -> None:
        self.calls = self.failures = 0
        self._store = store
        self._table = table
        self._wake = asyncio.Event()
        self._on_answer = on_answer
        self._cause = ""  # Why the call under way has no answer.
        table.schedule.on_due_sooner = self._wake.set

    async def run(self) -> None:
        table = self._table
        while True:
            while (delay := table.schedule.due_at - monotonic()) > 0:
                self._wake.clear()
                timer = asyncio.get_running_loop().call_later(max(delay, GAP_SECONDS), self._wake.set)
                await self._wake.wait()
                timer.cancel()
            await self._call(call := table.next_call(monotonic()))
            await asyncio.sleep(RESTORING_GAP_SECONDS if call.is_restoring else GAP_SECONDS)

    async def stop(self) -> None:
        """Give back all that is held and pay all that is owed. `run` must have been cancelled."""
        with suppress(TimeoutError):
            async with asyncio.timeout(STOP_SECONDS):
                while True:
                    await self._call(call := self._table.next_call(monotonic(), is_last=True))
                    if call.is_last:
                        return
        log.warning("the store could not be told of this stop: unspent leases are forfeit, and debts are not charged")

    async def _call(self, call: Call) -> None:
        """A slow call is not given up, but step by step the requests that wait for it go on without it."""
        table, task = self._table, asyncio.ensure_future(self._until_answered(call))
        steps = (
            (LATE_SECONDS, table.late),
            # For when this loop, and not the store, was held up: the answer may be here unread.
            (STALLED_SECONDS - LATE_SECONDS - 0.015, None),
            (0.015, lambda: table.stalled(monotonic())),
            (table.schedule.patience - STALLED_SECONDS, self._mark_store_down),
        )
        try:
            for seconds, otherwise in steps:
                if (await asyncio.wait([task], timeout=seconds))[0]:
                    break
                if otherwise:
                    otherwise()
            answer = await task
        finally:
            task.cancel()
        if table.schedule.is_down:
            log.info("the store is back")
        if answer.had_lapsed or table.schedule.is_stalled:  # The others may only have been kept out, as this one was.
            answer = answer._replace(silent=())
        table.answered(answer, monotonic())
        self._on_answer(answer)

    async def _until_answered(self, call: Call) -> CallResult:
        self._cause = f"the store at {self._store} is not answering"
        while True:
            self.calls += 1
            try:
                return await self._store.settle(call)
            except StoreError as error:
                self.failures += 1
                self._cause = str(error)
            self._table.stalled(monotonic())
            if not call.previous:  # It has never answered.
                self._mark_store_down()
            await asyncio.sleep(RETRY_SECONDS)

    def _mark_store_down(self) -> None:
        if not self._table.schedule.is_down:
            log.warning("%s; limits fall back to this worker's share, and budgets to what it has leased", self._cause)
            self._table.lost()
