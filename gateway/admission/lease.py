"""The part of one limit that this worker may spend without asking the store, and the schedule of its renewals."""

from collections.abc import Callable
from math import inf
from typing import Final

from mypy_extensions import mypyc_attr

from gateway.refusal import Refusal
from gateway.store.interface import Ask, Grant
from gateway.waiting import WaitQueue

CONTENDED_SECONDS = 5  # After any worker goes short, nobody holds more than it is using.
RETRY_SECONDS = 0.12  # Between asks for a limit that has run dry.


Verdict = int
FITS: Final = 0
WAIT: Final = 1  # For the store's next answer.
REFUSE: Final = 2


class Schedule:
    """What a lease sees of its table: how the store is doing, and when the next call to it is due."""

    def __init__(self, holders: int, clock_offset: float, patience: float) -> None:
        self.patience = patience
        self.holders = holders  # Workers: over all replicas, once the store has answered.
        self.clock_offset = clock_offset  # From this worker's clock to the store's.
        self.is_late = False  # The call under way is slow, so a request that it is unlikely to help does not wait.
        self.is_stalled = False  # It has failed, or is too slow for a rate to wait on.
        self.stalled_at = 0.0
        self.latency = 0.0  # Of the last call.
        self.is_down = False  # It has stayed so for longer than `patience`.
        self.due_at = -inf  # When to make the next call.
        self.on_due_sooner: Callable[[], None] = lambda: None  # Called when `due_at` moves earlier.
        self.review_at = -inf
        self.listed: list[Lease] = []
        self.urgent: dict[WaitQueue, dict[Lease, None]] = {}  # By their cell's queue.

    @property
    def period(self) -> float:
        """Between reviews. It grows with the fleet to limit the store's load, but a lease must move within two."""
        return max(min(0.45, max(0.2, 0.07 * self.holders)), min(1.0, 1.5 * self.latency))

    def list_for_review(self, lease: "Lease") -> None:
        if not lease.is_listed:
            lease.is_listed = True
            self.listed.append(lease)
            self.bring_forward(self.review_at)

    def expedite(self, lease: "Lease", when: float) -> None:
        """Put the lease in a call by `when`, ahead of its review."""
        self.list_for_review(lease)
        self.urgent.setdefault(lease.queue, {})[lease] = None
        self.bring_forward(when)

    def bring_forward(self, when: float) -> None:
        if when < self.due_at:
            self.due_at = when
            self.on_due_sooner()


@mypyc_attr(weakrefs=True)
class Lease:
    """Subclasses say what fits. They count demand as they go, and turn it into an Ask at each review."""

    def __init__(self, schedule: Schedule, key: str, payer: str, queue: WaitQueue) -> None:
        self.schedule = schedule
        self.key = key
        self.payer = payer  # "cell", "actor" or "public".
        self.queue = queue  # Its cell's requests that wait for the store.
        self.limit = 0
        self.is_listed = False  # For the next review.
        self.is_void = False  # Its cell is erased, so nothing more of it may reach the store.
        self.unmet = 0  # Cost of the requests that began to wait since the last ask.
        self.missed = 0  # Cost of those refused for want of a lease since the last review.
        self.answered_at = self.reviewed_at = self.touched_at = self.contended_until = -inf
        self._short_since = inf
        self._kept, self._kept_until = 0, -inf

    def judge(self, cost: int, now: float) -> Verdict:
        raise NotImplementedError

    def take(self, cost: int) -> None:
        raise NotImplementedError

    def refusal(self, cost: int, now: float) -> Refusal:
        raise NotImplementedError

    def seems_spent(self, cost: int) -> bool:
        """Whether a request that waits would most likely be refused in the end."""
        return False

    def review(self, now: float) -> bool:
        """Measure the demand since the last review. Returns whether there was any."""
        raise NotImplementedError

    def ask(self, now: float, *, is_idle: bool = False) -> Ask | None:
        """What to send the store, if anything. What it gives back can no longer be spent here."""
        raise NotImplementedError

    def granted(self, ask: Ask, grant: Grant, now: float) -> None:
        raise NotImplementedError

    @property
    def is_empty(self) -> bool:
        """It holds nothing and owes nothing."""
        raise NotImplementedError

    def note_contention(self, now: float) -> bool:
        """Another worker has gone short. Returns whether this has something to give back at once."""
        self.contended_until = now + CONTENDED_SECONDS
        return not self.is_listed

    def store_lost(self) -> None:
        """The store is down."""

    def store_found(self) -> None:
        """The store is back, or has forgotten this worker."""

    def must_restore(self) -> bool:
        """The store has gone back in time. Returns whether the next ask will tell it what it has forgotten."""
        return False

    def keep(self, cost: int, now: float) -> None:
        """A request waits for another lease. If this one went back meanwhile, it could wait for each in turn."""
        self._kept, self._kept_until = cost, now + 2 * self.schedule.period

    def expect(self, cost: int, now: float) -> None:
        """A request waits for this lease."""
        self.unmet += cost
        self.schedule.expedite(self, self.answered_at + RETRY_SECONDS if self._short_since < inf else now)

    def _note_answer(self, is_short: bool, now: float) -> None:
        if not is_short:
            self._short_since = inf
        elif self._short_since == inf:
            self._short_since = now
        if is_short:
            self.contended_until = now + CONTENDED_SECONDS
        self.answered_at = now

    def _wait_or_refuse(self, cost: int, now: float) -> Verdict:
        """Once the store has none left, a request waits only as long as the others need to give back what is idle."""
        schedule = self.schedule
        if self._short_since == inf or now - self.answered_at > 2 * schedule.period:
            return WAIT
        if schedule.holders > 1 and now - self._short_since < 3 * schedule.period:
            return WAIT
        return self._miss(cost)

    def _miss(self, cost: int) -> Verdict:
        self.missed += cost
        if not self.is_listed:
            self.schedule.list_for_review(self)
        return REFUSE


class Spendable(Lease):
    """A lease of things that are used up: tokens, or a budget's units."""

    def __init__(self, schedule: Schedule, key: str, payer: str, queue: WaitQueue) -> None:
        super().__init__(schedule, key, payer, queue)
        self.have = 0  # Negative for a debt.
        self.left = 0  # In the store, when it last answered.
        self._spent = 0  # Since the last review.
        self._pace = self._latest = 0.0  # Demand in one period: smoothed, and in the last one.

    @property
    def is_empty(self) -> bool:
        return self.have == 0

    def review(self, now: float) -> bool:
        period = self.schedule.period
        self._latest = (self._spent + self.missed) * period / max(period, min(now - self.reviewed_at, 1.0))
        self._pace = max(self._latest, self._pace / 2)
        self._spent = self.missed = 0
        return self._pace > 0.2

    def _plan(self, now: float, is_idle: bool, least: int, most: int) -> tuple[int, int, int]:
        """How much to give back, how much is needed, and how much more is wanted."""
        if is_idle:
            target = 0
        elif now < self.contended_until and self.schedule.holders > 1:
            target = min(most, round(1.5 * max(self._latest, self._spent)))
        else:
            # Enough for two periods and a half, so that one late answer makes nobody wait.
            target = min(most, least + int(2.5 * max(self._pace, self._spent)))
        if now < self._kept_until and not is_idle:
            target = max(target, min(self.have, self._kept))
            most = max(most, target)
        need, self.unmet = self.unmet, 0
        is_needed = not is_idle and self._latest > 0 and self._short_since < inf
        need = max(0, (need or int(is_needed)) - max(0, self.have))
        if self.have > (min(most, 2 * target) if now >= self.contended_until else target) and not need:
            back, self.have = self.have - target, target
            return back, 0, 0
        return 0, need, max(0, target - max(0, self.have)) if need or self.have < 0.7 * target else 0
