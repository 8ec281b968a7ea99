"""A limit on requests in flight. The store never lets the slots that workers hold add up to more."""

from gateway.admission.lease import FITS, WAIT, Lease, Schedule, Verdict
from gateway.refusal import Refusal
from gateway.store.interface import Ask, Grant, Kind
from gateway.waiting import WaitQueue

_RESTATE_SECONDS = 600


class SlotLease(Lease):
    def __init__(self, schedule: Schedule, key: str, payer: str, queue: WaitQueue) -> None:
        super().__init__(schedule, key, payer, queue)
        self.used = 0
        self._level = 0  # How many may be used.
        self._held = self._stated_need = 0  # As the store has them.
        self._peak = 0  # Of `used`, since the last review.
        self._demand = 0  # Used or refused, in the period before that.
        self._must_restate = False

    def configure(self, limit: int) -> "SlotLease":
        self.limit = limit
        self._level = min(self._level, limit)
        return self

    @property
    def is_empty(self) -> bool:
        return not (self.used or self._held or self._stated_need)

    def judge(self, cost: int, now: float) -> Verdict:
        if self.used < self._level:
            return FITS
        if self.used >= self.limit:
            return self._miss(1)
        if not self.schedule.is_stalled:
            return self._wait_or_refuse(1, now)
        if self.used < self._share:
            return FITS
        return self._miss(0) if self.schedule.is_down else WAIT

    @property
    def _share(self) -> int:
        return max(1, self.limit // self.schedule.holders)

    def expect(self, cost: int, now: float) -> None:
        super().expect(1, now)

    def take(self, cost: int) -> None:
        self.used = used = self.used + 1
        if used > self._peak:
            self._peak = used
        if not self.is_listed:
            self.schedule.list_for_review(self)

    def release(self, now: float) -> None:
        self.used -= 1
        if now < self.contended_until and self.schedule.holders > 1:
            self.schedule.list_for_review(self)
            if not self.used and self.limit < 2 * self.schedule.holders:
                # There are too few slots for each worker to keep some, and the caller's next request may go to another.
                self._peak = self._demand = 0
                self.schedule.expedite(self, now)

    def refusal(self, cost: int, now: float) -> Refusal:
        detail = f"The {self.payer} limit of {self.limit} requests in flight is reached. Wait for one to end."
        return Refusal("too_many_in_flight", detail)

    def review(self, now: float) -> bool:
        was_busy = self._peak != self.used or self._demand != self.used or self.missed > 0
        self._demand = self._peak + self.missed
        self._peak, self.missed = self.used, 0
        return was_busy or self._held > self._level or self._must_restate

    def ask(self, now: float, *, is_idle: bool = False) -> Ask | None:
        kept = int(now < self._kept_until)
        need = self.used if is_idle else max(self._demand, self._peak, self.used + max(self.unmet, kept))
        need, is_waited_for, self.unmet = min(need, self.limit), self.unmet > 0, 0
        is_tight = is_idle or (now < self.contended_until and self.schedule.holders > 1)
        # While slots are scarce, all the workers together keep at most a twentieth of them unused.
        headroom = self.limit // (20 * self.schedule.holders) if is_tight else self.limit
        want = need if is_idle else need + min(need + 8, headroom)
        if is_tight:
            self._level = min(self._level, want)
        keep = max(self.used, self._level)
        is_low = not is_tight and 4 * need > 3 * self._level and need > self._stated_need
        has_changed = keep != self._held or need > self._level or is_low or (is_tight and need != self._stated_need)
        if not (has_changed or is_waited_for or self._must_restate or now - self.answered_at > _RESTATE_SECONDS):
            return None
        self._held, self._stated_need, self._must_restate = keep, need, False
        return Ask(Kind.SLOTS, self.key, self.limit, keep, need, want)

    def granted(self, ask: Ask, grant: Grant, now: float) -> None:
        self._held, self._level = grant.amount, min(grant.left, self.limit)
        if now - self.answered_at > 2:  # An earlier shortage says nothing of what the others hold now.
            self._note_answer(False, now)
        self._note_answer(grant.left < ask.need, now)

    def note_contention(self, now: float) -> bool:
        self._must_restate = True  # The answer says how many it may keep.
        if not self.used:
            self._peak = self._demand = 0
        return super().note_contention(now) or not self.used

    def store_lost(self) -> None:
        self._level = self._share

    def store_found(self) -> None:
        self._level = 0
        self._note_answer(False, self.answered_at)
        if not self.is_empty:
            self._must_restate = True
            self.schedule.list_for_review(self)
