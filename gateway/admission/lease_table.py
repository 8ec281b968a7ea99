"""One worker's leases, and their renewal. It plans calls to the store and reads the answers, but makes no call."""

from collections import OrderedDict, deque
from collections.abc import Callable, Iterator
from functools import cache
from itertools import chain, islice
from math import inf
from typing import TypeVar, cast
from weakref import WeakValueDictionary

from gateway.admission.lease import Lease, Schedule
from gateway.store.interface import Ask, Call, CallResult
from gateway.waiting import WaitQueue

L = TypeVar("L", bound=Lease)

# Limits on one call, so that neither the store nor this loop is held for long.
MAX_ASKS = 256  # For each of three causes: a request waits, a review, or a lease is idle.
MAX_REVIEWS = 4096
MAX_HELD = 20_000  # Past this many, the longest idle leases go back early.
IDLE_SECONDS = 30
HEARTBEAT_SECONDS = 0.8
RESTORE_SECONDS = 1.2  # In which every other worker has called a store that went back, and told it what was spent.


class LeaseTable:
    def __init__(self, holder: str, workers: int, clock_offset: float, patience: float = 5) -> None:
        self.schedule = Schedule(workers, clock_offset, patience)
        self.holder = holder
        self._leases: WeakValueDictionary[str, Lease] = WeakValueDictionary()
        self._in_review: deque[Lease] = deque()
        self._held: OrderedDict[Lease, None] = OrderedDict()  # The longest idle is first.
        self._number, self._called_at = 0, 0.0
        self._unrestored: set[Lease] = set()
        self._restoring_until = -inf
        self._pending: tuple[Call, list[Lease]] | None = None
        self._queues: dict[WaitQueue, WaitQueue] = {}  # To wake when the call under way is answered.

    def lease(self, kind: type[L], key: str, payer: str, queue: WaitQueue) -> L:
        """There is one for each key, for as long as an account refers to it or it holds anything."""
        if (found := self._leases.get(key)) is None:
            found = self._leases[key] = kind(self.schedule, key, payer, queue)
        found.queue = queue
        return cast(L, found)

    def backlog(self, queue: WaitQueue) -> int:
        """How many of a cell's leases wait for room in a call."""
        return len(self.schedule.urgent.get(queue, ()))

    def next_call(self, now: float, *, is_last: bool = False) -> Call:
        """The call to make now: the same one again, until it has been answered."""
        if self._pending is None:
            self.schedule.due_at = inf
            asks = self._give_all_back(now) if is_last else self._plan(now)
            asks = {lease: ask for lease, ask in asks.items() if not lease.is_void}
            is_restoring = bool(self._unrestored) or now < self._restoring_until
            self._unrestored = {lease for lease in self._unrestored if lease not in asks and not lease.is_void}
            self._number, self._called_at = self._number + 1, now
            is_last = is_last and not (self._held or self.schedule.listed)
            call = Call(self.holder, self._number, list(asks.values()), is_last, self._number - 1, is_restoring)
            self._pending = call, list(asks)
        return self._pending[0]

    def answered(self, answer: CallResult, now: float) -> None:
        assert self._pending is not None
        (call, leases), self._pending = self._pending, None
        schedule = self.schedule
        was_down, schedule.is_down, schedule.is_stalled, schedule.is_late = schedule.is_down, False, False, False
        if (answer.has_gone_back or answer.has_reconnected) and schedule.holders > 1:
            self._restoring_until = now + RESTORE_SECONDS
        schedule.latency = now - self._called_at
        schedule.holders, schedule.clock_offset = answer.holders, answer.now / 1000 - now
        if was_down or answer.has_gone_back or (answer.had_lapsed and call.number > 1):
            for lease in list(self._leases.values()):
                lease.store_found()
            schedule.review_at = now
        for lease, ask, grant in zip(leases, call.asks, answer.grants, strict=True):
            lease.granted(ask, grant, now)
            self._touch(lease, now)
        if answer.has_gone_back:
            self._unrestored = {lease for lease in list(self._leases.values()) if lease.must_restore()}
            for lease in self._unrestored:
                schedule.expedite(lease, now)
        for key in answer.wanted:
            if (wanted := self._leases.get(key)) is not None and not wanted.is_empty:
                if wanted.note_contention(now):
                    self.schedule.expedite(wanted, now)
                self.schedule.list_for_review(wanted)
        is_busy = self.schedule.listed or (self._held and self.schedule.holders > 1)
        self.schedule.bring_forward(self.schedule.review_at if is_busy else now + HEARTBEAT_SECONDS)
        self._wake(everyone=False)

    def void(self, is_erased: Callable[[str, str], bool]) -> None:
        """Drop the leases of erased cells. `is_erased` takes a cell's id and epoch."""
        is_erased = cache(is_erased)
        for key, lease in list(self._leases.items()):
            if is_erased(*key.split(":", 2)[:2]):
                lease.is_void = True
                del self._leases[key]

    def late(self) -> None:
        """The call under way is slow."""
        self.schedule.is_late = True
        self._wake(everyone=True)

    def stalled(self, now: float) -> None:
        """The call under way has failed, or is too slow for a rate to wait on."""
        if not self.schedule.is_stalled:
            self.schedule.is_stalled, self.schedule.stalled_at = True, now
            self._wake(everyone=True)

    def lost(self) -> None:
        """It has stayed stalled for too long."""
        if not self.schedule.is_down:
            self.schedule.is_down = self.schedule.is_stalled = True
            for lease in self._held:
                lease.store_lost()
            self._wake(everyone=True)

    def _plan(self, now: float) -> dict[Lease, Ask]:
        if not self._in_review and now >= self.schedule.review_at - self.schedule.period / 4:
            self.schedule.review_at = now + self.schedule.period
            self._in_review, self.schedule.listed = deque(self.schedule.listed), []
        asks: dict[Lease, Ask] = {}
        for lease in chain(self._take_urgent(), self._review(now, lambda: len(asks) < 2 * MAX_ASKS)):
            if lease not in asks and (ask := lease.ask(now)):
                asks[lease] = ask
            self._touch(lease, now)
        excess = len(self._held) - MAX_HELD
        for number, lease in enumerate(list(islice(self._held, MAX_ASKS))):
            if now - lease.touched_at < IDLE_SECONDS and number >= excess:
                break
            if lease not in asks and (ask := lease.ask(now, is_idle=not lease.is_listed)):
                asks[lease] = ask
            self._touch(lease, now)
        if self.schedule.urgent or self._in_review:
            self.schedule.due_at = now
        return asks

    def _take_urgent(self) -> list[Lease]:
        """Cells take turns, so that one with a crowd of new actors does not keep another waiting."""
        taken: list[Lease] = []
        while self.schedule.urgent and len(taken) < MAX_ASKS:
            leases = self.schedule.urgent.pop(cell := next(iter(self.schedule.urgent)))
            taken.append(lease := next(iter(leases)))
            self._queues[cell] = lease.queue
            del leases[lease]
            if leases:
                self.schedule.urgent[cell] = leases
        return taken

    def _review(self, now: float, has_room: Callable[[], bool]) -> Iterator[Lease]:
        for _ in range(min(MAX_REVIEWS, len(self._in_review))):
            if not has_room():
                return
            lease = self._in_review.popleft()
            lease.is_listed = lease.review(now)
            lease.reviewed_at = now
            if lease.is_listed:
                self.schedule.listed.append(lease)
            yield lease

    def _give_all_back(self, now: float) -> dict[Lease, Ask]:
        self._held.update(dict.fromkeys([*self.schedule.listed, *self._in_review]))
        self.schedule.listed, self._in_review, self.schedule.urgent = [], deque(), {}
        some = [self._held.popitem()[0] for _ in range(min(MAX_ASKS, len(self._held)))]
        return {lease: ask._replace(need=0, want=0) for lease in some if (ask := lease.ask(now, is_idle=True))}

    def _touch(self, lease: Lease, now: float) -> None:
        """Move it to the recent end of `_held`, or out if it is empty."""
        self._held.pop(lease, None)
        if not lease.is_empty:
            lease.touched_at = now
            self._held[lease] = None

    def _wake(self, *, everyone: bool) -> None:
        queues = self._queues
        if everyone:
            queues = queues | {cell: next(iter(leases)).queue for cell, leases in self.schedule.urgent.items()}
        else:
            self._queues = {}
        for cell, queue in queues.items():
            for lease in self.schedule.urgent.get(cell, ()):
                lease.unmet = 0  # Those who must still wait will say so again.
            queue.wake_all()
