"""A budget: so much of something in each UTC hour, day or month.

Requests are paid for before they run. Bytes, tokens and money are known only afterwards, so a request needs only that
something is left, and what it then costs beyond the lease is a debt that is sent to the store at once.
"""

from datetime import UTC, datetime, timedelta
from math import inf

from gateway.admission.lease import FITS, WAIT, Schedule, Spendable, Verdict
from gateway.config.values import Budget, iso_time
from gateway.refusal import Refusal
from gateway.store.interface import MAX_AMOUNT, Ask, Grant, Kind
from gateway.waiting import WaitQueue

LEASED_PART = 0.02  # Of a budget, over all workers: the most that they forfeit if they are all killed.


def window(period: str, moment: float) -> tuple[int, int]:
    """The start and end of the period that holds a Unix time, in milliseconds."""
    if period == "month":
        start = datetime.fromtimestamp(moment, UTC).replace(day=1, hour=0, minute=0, second=0, microsecond=0)
        return int(start.timestamp()) * 1000, int((start + timedelta(days=31)).replace(day=1).timestamp()) * 1000
    length = 3600 if period == "hour" else 86400
    return int(moment // length) * length * 1000, int(moment // length + 1) * length * 1000


class BudgetLease(Spendable):
    def __init__(self, schedule: Schedule, key: str, payer: str, queue: WaitQueue) -> None:
        super().__init__(schedule, key, payer, queue)
        self._window = (0, 0)
        self._ends_at = -inf  # On this worker's clock.
        self._known = 0  # Taken by all workers, at the last answer.
        self._is_forgotten = False

    def configure(self, budget: Budget, fails_open: bool) -> "BudgetLease":
        if self.limit and budget.amount != self.limit:
            self._note_answer(False, -inf)
        self.left += budget.amount - self.limit
        self.budget, self.limit = budget, budget.amount
        self._is_prepaid = budget.unit == "requests"
        self._fails_open = fails_open
        return self

    def used(self, now: float) -> int:
        """As far as this worker knows. What the others hold counts as used."""
        return self.limit - self.left - self.have if now < self._ends_at else 0

    def judge(self, cost: int, now: float) -> Verdict:
        if now >= self._ends_at:
            self._roll_window(now)
        cost = cost if self._is_prepaid else 1
        if (self.have >= cost and self.left + self.have >= cost) or not cost:
            return FITS
        schedule = self.schedule
        if not schedule.is_stalled:
            return self._wait_or_refuse(cost, now)
        if self.left + self.have < cost:
            return self._miss(0) if schedule.is_down or schedule.holders == 1 or self._short_since < inf else WAIT
        return FITS if self._fails_open and schedule.is_down else WAIT

    def seems_spent(self, cost: int) -> bool:
        return self.left + self.have < (cost if self._is_prepaid else 1)

    def expect(self, cost: int, now: float) -> None:
        super().expect(cost if self._is_prepaid else 1, now)

    def take(self, cost: int) -> None:
        if self._is_prepaid:
            self.have -= cost
            self._spent += cost
        if not self.is_listed:
            self.schedule.list_for_review(self)

    def charge(self, amount: int, now: float) -> None:
        if now >= self._ends_at:
            self._roll_window(now)
        self.have = max(-MAX_AMOUNT, self.have - amount)
        self._spent += amount
        self.schedule.list_for_review(self)
        if self.have < 0 < self.left:  # Until the store knows, it would lease the same units to others.
            self.schedule.expedite(self, now)

    def refusal(self, cost: int, now: float) -> Refusal:
        reset = iso_time(self._window[1] / 1000)
        detail = f"The {self.payer} budget of {self.budget.text} is spent. It resets at {reset}."
        return Refusal("budget_exhausted", detail, retry_after=self._ends_at - now, members={"resets_at": reset})

    def ask(self, now: float, *, is_idle: bool = False) -> Ask | None:
        if now >= self._ends_at:
            self._roll_window(now)
        debt, self.have = min(0, self.have), max(0, self.have)
        most = max(0, min(int(self.limit * LEASED_PART / self.schedule.holders), self.left + self.have + self.unmet))
        back, need, want = self._plan(now, is_idle, most // 8, most)
        self.left += back + debt
        if not (debt or back or need or want or self._is_forgotten):
            return None
        is_forgotten, self._is_forgotten = self._is_forgotten, False
        return Ask(
            Kind.BUDGET, self.key, self.limit, back + debt, need, want, 0, self._window, self._known, is_forgotten
        )

    def must_restore(self) -> bool:
        self._is_forgotten = self._known > 0
        return self._is_forgotten

    def granted(self, ask: Ask, grant: Grant, now: float) -> None:
        self._roll_window(now)  # The answer has set the clock.
        if ask.window == self._window:
            self.have += grant.amount
            self._known = ask.limit - grant.left
            self.left = self.limit - self._known
            self._note_answer(grant.amount < ask.need and grant.left <= 0, now)

    def _roll_window(self, now: float) -> None:
        offset = self.schedule.clock_offset
        current = window(self.budget.period, now + offset)
        self._ends_at = current[1] / 1000 - offset
        if current != self._window:
            self._window, self.have, self.left, self._known = current, 0, self.limit, 0
            self._note_answer(False, -inf)
