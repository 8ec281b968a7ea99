"""A rate: a token bucket in the store, and one of the same size here, which paces what was leased."""

from math import ceil, inf

from gateway.admission.lease import FITS, REFUSE, RETRY_SECONDS, WAIT, Schedule, Spendable, Verdict
from gateway.config.values import Rate
from gateway.refusal import Refusal
from gateway.store.interface import Ask, Grant, Kind
from gateway.waiting import WaitQueue


def burst_of(rate: Rate, burst: int | None) -> int:
    return burst or max(1, int(rate.count))


class RateLease(Spendable):
    def __init__(self, schedule: Schedule, key: str, payer: str, queue: WaitQueue) -> None:
        super().__init__(schedule, key, payer, queue)
        self._tokens = inf
        self._stamp = 0.0
        self._share = 0.0  # A third bucket, for what this worker admits by itself while the store is stalled.
        self._share_stamp = -inf
        self._owed = 0.0  # What it drew from there, and the store is yet to be charged.
        self._repaying = 0  # In the call under way. What the store cannot cover is forgiven.
        self._steady = 0.0  # The lesser demand of the last two periods. One burst says nothing of the next.
        self._is_dry = False

    def configure(self, rate: Rate, burst: int | None) -> "RateLease":
        self._rate = rate.per_second
        self.limit = burst_of(rate, burst)
        self._burst = float(self.limit)
        self.policy = f'"{self.payer}";q={ceil(rate.count)};w={ceil(rate.period)}'.encode()
        return self

    def judge(self, cost: int, now: float) -> Verdict:
        tokens = self._tokens
        if now > self._stamp:
            tokens += (now - self._stamp) * self._rate
            self._stamp = now
        self._tokens = tokens = tokens if tokens < self._burst else self._burst
        if tokens < cost:
            return REFUSE
        return FITS if self.have >= cost else self._judge_without_lease(cost, now)

    def take(self, cost: int) -> None:
        if self._tokens >= cost:  # It is short only where limits are not enforced.
            self._tokens -= cost
            self.have -= cost
            self._spent += cost
            if not self.is_listed:
                self.schedule.list_for_review(self)

    def standing(self) -> tuple[int, int]:
        """The tokens that remain, as far as this worker knows, and the seconds until there are more."""
        tokens = self._tokens
        is_shared = self.schedule.holders > 1
        # A lone worker's bucket is exact, but it starts full after a restart or for an actor that was forgotten.
        if is_shared or self.have + self.left + 1 < tokens:
            known = self.have + self._in_store(self._stamp)
            if is_shared or known + 1 < tokens:  # The store rounds down.
                tokens = max(0.0, min(tokens, known))
        return int(tokens), 1 if self._rate >= 1 else ceil((1 - tokens % 1) / self._rate)

    def refusal(self, cost: int, now: float) -> Refusal:
        if self._tokens >= cost and self.schedule.is_stalled:
            wait = (cost - self._share) / self._rate * self.schedule.holders
        else:
            wait = (cost - (self._tokens if self._tokens < cost else self.have + self._in_store(now))) / self._rate
        detail = f"The {self.payer} rate limit is reached. Wait for Retry-After."
        return Refusal("rate_limited", detail, retry_after=wait)

    def expect(self, cost: int, now: float) -> None:
        self.unmet += cost
        self.schedule.expedite(self, self.answered_at + RETRY_SECONDS if self._is_dry else now)

    def review(self, now: float) -> bool:
        before = self._latest if now - self.reviewed_at < 3 * self.schedule.period else 0.0
        has_demand = super().review(now)
        self._steady = min(before, self._latest)
        return has_demand

    def ask(self, now: float, *, is_idle: bool = False) -> Ask | None:
        self.unmet -= min(0, self.have)
        most, holders = self.limit + int(self._rate), self.schedule.holders
        if holders > 1:  # What lies idle here may be all that another worker's caller has left.
            most = min(most, int(min(3 * self._steady, 1.25 * self._rate) + self._in_store(now) / (4 * holders)))
        back, need, want = self._plan(now, is_idle, min(16, self.limit // 20), most)
        self._repaying, self._owed = round(self._owed), 0.0
        self.left, need = self.left + back, need + self._repaying
        return Ask(Kind.RATE, self.key, self.limit, back, need, want, self._rate) if back or need or want else None

    def granted(self, ask: Ask, grant: Grant, now: float) -> None:
        self.have = max(0, self.have + max(0, grant.amount - self._repaying))
        self.left = grant.left
        self._is_dry = grant.amount < ask.need + ask.want and grant.left < 1 + self._rate * RETRY_SECONDS / 4
        self._note_answer(grant.amount < ask.need, now)

    def note_contention(self, now: float) -> bool:
        if is_idle := now - self._stamp > self.schedule.period / 2:
            self._latest, self._spent = 0.0, 0
        return super().note_contention(now) or is_idle

    def _in_store(self, now: float) -> float:
        """An upper bound on the tokens in the store, since other workers draw on them too."""
        return min(self.limit + self._rate, max(0, self.left) + max(0.0, now - self.answered_at) * self._rate)

    def _judge_without_lease(self, cost: int, now: float) -> Verdict:
        schedule = self.schedule
        if schedule.is_stalled:
            return self._draw_on_share(cost, now)
        if not self._is_dry or now - self.answered_at > 2 * schedule.period:
            return WAIT
        if not schedule.is_late and self.unmet + cost <= self.have + self._in_store(now):
            return WAIT
        if schedule.holders > 1 and not self.unmet and now - self._short_since < 3 * schedule.period:
            self.expect(cost, now)  # Going short is what makes the others give back their idle tokens.
        return self._miss(cost)

    def _draw_on_share(self, cost: int, now: float) -> Verdict:
        """While the store is only slow, a caller that nobody has seen near its limit may use all of it here."""
        schedule = self.schedule
        is_divided = schedule.is_down or now < self.contended_until
        parts = schedule.holders if is_divided else 1
        most, accrued = max(float(cost), self.limit / parts), max(0.0, now - self._share_stamp) * self._rate
        if self._share_stamp >= schedule.stalled_at:
            share = self._share + accrued / parts
        else:
            share = most if self._in_store(now) >= self.limit else self._in_store(now) / parts
        self._share, self._share_stamp = min(share, most), now
        if not is_divided:
            self._owed = max(0.0, self._owed - accrued)
        drawn = cost - self.have
        if self._share < drawn:
            return self._miss(0)
        self._share -= drawn
        self._owed += 0 if schedule.is_down else drawn
        self.have = cost
        return FITS
