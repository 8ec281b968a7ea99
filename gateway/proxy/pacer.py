"""Share the event loop among cells.

One turn of the loop serves every connection that is ready, so a cell with 500 busy connections makes each turn long
for everyone. Two things keep turns short. When the loop lags, the busiest cells' work is queued and is let through
a little in each turn. And a cell's refusals go out at a bounded rate, since refused clients tend to retry at once.
Both act on single requests: a connection may be a load balancer's, and carry every tenant.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from time import monotonic
from typing import Final

from gateway.admission.limiter import overloaded
from gateway.waiting import Wait, WaitQueue

WATCH_SECONDS = 0.05
LAG_SECONDS = 0.005  # A timer this late means that turns are too long, if a quieter cell has to sit through them.
LONE_LAG_SECONDS = 0.04  # And this late, even if none has called lately: one may at any moment.
RECENT_SECONDS = 30
BUSY_WORK = 20  # Less than this in one look is no flood, whatever made the loop lag.
PACED_SECONDS = 1  # After the last sign of a flood.
TURN_WORK = 6  # For the heaviest of the paced cells, in each turn.
TURN_SECONDS = 0.0003
BYTES_PER_WORK: Final = 32 * 1024  # Relaying this much costs about as much as a small request.
DIAL_WORK = 10
QUEUE_PATIENCE = 10
MAX_RELEASED = 256  # Waiting requests that can all be let go in one turn.

REFUSALS_PER_SECOND = 1000
REFUSAL_SHARE = 0.1  # Of the loop's time, where refusals are costly to decide, as forged signatures are.
REFUSAL_BURST = 200
MAX_REFUSAL_DELAY = 1.0


class Pacing:
    """One cell's use of the loop."""

    def __init__(self, pacer: "Pacer", weight: int) -> None:
        self.weight = weight
        self.work = 0  # Since the pacer last looked.
        self.is_paced = False
        self.paced_until = 0.0
        # Callers whose token is cached have a queue of their own, so that bad tokens cannot keep them waiting.
        self.known = WaitQueue()
        self.unknown = WaitQueue()
        self.bodies = WaitQueue()  # Large bodies, waiting to be read on.
        self._pacer = pacer
        self._next_refusal = 0.0

    @property
    def waiting(self) -> int:
        return len(self.known) + len(self.unknown) + len(self.bodies)

    def count(self, work: int) -> None:
        if not self.work:
            self._pacer.active.append(self)
        self.work += work

    def wait(self, is_known: bool) -> Wait:
        self._pacer.serve_soon()
        return Wait(self.known if is_known else self.unknown, QUEUE_PATIENCE, overloaded())

    def pause_body(self, resume: Callable[[], None]) -> None:
        self._pacer.serve_soon()
        self.bodies.add(_Callback(resume))

    def refusal_delay(self, now: float, took: float) -> float:
        """How long to hold back a refusal that `took` so long to decide."""
        earliest = max(self._next_refusal, now - REFUSAL_BURST / REFUSALS_PER_SECOND)
        self._next_refusal = min(
            earliest + max(1 / REFUSALS_PER_SECOND, min(took, 0.005) / REFUSAL_SHARE), now + MAX_REFUSAL_DELAY
        )
        return self._next_refusal - now

    def serve(self, work: int) -> None:
        stop = monotonic() + TURN_SECONDS
        if self.bodies:
            self.bodies.wake_one()
        while work > 0 and (self.known or self.unknown):
            for queue in (self.known, self.unknown):
                if queue:
                    queue.wake_one()
                    work -= 1
            if monotonic() > stop:
                break


class _Callback:
    def __init__(self, wake: Callable[[], None]) -> None:
        self.wake = wake


class Pacer:
    def __init__(self) -> None:
        self.active: list[Pacing] = []  # Since the last look.
        self.has_neighbours = True  # A lone cell has nobody to be fair to.
        self._paced: list[Pacing] = []
        self._lags: deque[float] = deque([0.0], maxlen=int(15 / WATCH_SECONDS))
        self._recent: dict[Pacing, float] = {}  # When each last had work. The latest is last.
        self._is_due = False

    @property
    def worst_lag(self) -> float:
        """In about the last 15 seconds, so that a scrape misses none."""
        return max(self._lags)

    async def watch(self) -> None:
        while True:
            due = monotonic() + WATCH_SECONDS
            await asyncio.sleep(WATCH_SECONDS)
            now = monotonic()
            self.look(max(0, now - due), now)

    def look(self, lag: float, now: float) -> None:
        self._lags.append(lag)
        active, self.active = self.active, []
        self._note_recent(active, now)
        if lag > LAG_SECONDS and active and self.has_neighbours:
            fair = sum(pacing.work for pacing in active) / sum(pacing.weight for pacing in active)
            # Among cells that are all as busy, pacing would cost each of them and help none.
            half = max(pacing.work / pacing.weight for pacing in active) / 2
            is_felt = lag > LONE_LAG_SECONDS or any(pacing.work < half * pacing.weight for pacing in self._recent)
            for pacing in active if is_felt else ():
                if pacing.work >= max(BUSY_WORK, 0.9 * fair * pacing.weight):
                    pacing.paced_until = now + PACED_SECONDS
                    if not pacing.is_paced:
                        pacing.is_paced = True
                        self._paced.append(pacing)
        for pacing in active:
            pacing.work = 0
        if self._are_all_as_busy():
            self._release()
        for pacing in self._paced:
            if pacing.waiting > 4 * TURN_WORK:  # Pacing hides the lag, but not the queue.
                pacing.paced_until = now + PACED_SECONDS
            pacing.is_paced = now < pacing.paced_until or pacing.waiting > 0
        self._paced = [pacing for pacing in self._paced if pacing.is_paced]

    def _are_all_as_busy(self) -> bool:
        """Pacing begins at a moment's difference between cells, and their own queues would then keep it up for good."""
        if not 1 < len(self._paced) == len(self._recent):
            return False
        queues = [pacing.waiting / pacing.weight for pacing in self._paced]
        return 2 * min(queues) >= max(queues) > 0 and sum(pacing.waiting for pacing in self._paced) <= MAX_RELEASED

    def _release(self) -> None:
        paced, self._paced = self._paced, []
        for pacing in paced:
            pacing.is_paced = False
            for queue in (pacing.bodies, pacing.known, pacing.unknown):
                queue.wake_all()

    def _note_recent(self, active: list[Pacing], now: float) -> None:
        recent = self._recent
        for pacing in active:
            recent.pop(pacing, None)
            recent[pacing] = now
        while recent and recent[oldest := next(iter(recent))] < now - RECENT_SECONDS:
            del recent[oldest]

    def serve_soon(self) -> None:
        if not self._is_due:
            self._is_due = True
            asyncio.get_running_loop().call_soon(self._serve)

    def _serve(self) -> None:
        self._is_due = False
        pacings = [pacing for pacing in self._paced if pacing.waiting]
        heaviest = max((pacing.weight for pacing in pacings), default=1)
        try:
            for pacing in pacings:
                pacing.serve(max(1, round(TURN_WORK * pacing.weight / heaviest)))
        finally:
            if any(pacing.waiting for pacing in pacings):
                self.serve_soon()
