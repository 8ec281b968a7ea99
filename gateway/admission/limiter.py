"""One cell's admission: its own limits, each actor's, the allowance of callers with no credential, and its seats."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from hashlib import sha256

from gateway.admission.budget import BudgetLease
from gateway.admission.lease import FITS, REFUSE, Lease
from gateway.admission.lease_table import LeaseTable
from gateway.admission.rate import RateLease
from gateway.admission.seats import Seats, Share
from gateway.admission.slots import SlotLease
from gateway.auth.actor import Actor
from gateway.config.schema import Quota
from gateway.config.values import Budget, Rate
from gateway.refusal import Refusal
from gateway.waiting import Wait, WaitQueue

GENERATION = 10_000  # A cell keeps at most two generations of actors' accounts. The store remembers the rest.
GENERATION_SECONDS = 60
MAX_LEASE_WAITERS = 4096
_MARGIN_SECONDS = 0.1  # So that the store is known to be down before a request gives up on it.


@dataclass(frozen=True, slots=True)
class Capacity:
    """What all the cells of a worker draw on."""

    table: LeaseTable
    seats: Seats
    streams: Seats


class Account:
    """Every limit that one caller is under."""

    def __init__(self, leases: list[Lease]) -> None:
        self.leases = tuple(leases)
        self.rates = tuple(lease for lease in leases if isinstance(lease, RateLease))
        self.slots = tuple(lease for lease in leases if isinstance(lease, SlotLease))
        self.postpaid = tuple(one for one in leases if isinstance(one, BudgetLease) and one.budget.unit != "requests")
        policies = b", ".join(lease.policy for lease in self.rates)
        standings = b", ".join(b'"%b";r=%%d;t=%%d' % lease.payer.encode() for lease in self.rates)
        self._fields = b"RateLimit-Policy: %b\r\nRateLimit: %b\r\n" % (policies, standings) if self.rates else b""

    def fields(self) -> bytes:
        if len(rates := self.rates) == 1:
            return self._fields % rates[0].standing()
        return self._fields % (*rates[0].standing(), *rates[1].standing()) if rates else b""  # A cell's and an actor's.

    def charge(self, amounts: Mapping[str, int], now: float) -> None:
        for lease in self.postpaid:
            if amount := amounts.get(lease.budget.unit):
                lease.charge(amount, now)


def overloaded() -> Refusal:
    return Refusal("overloaded", "The gateway has no room for more of this service's requests. Try again shortly.")


def limiter_name(cell_id: str, epoch: str) -> str:
    return f"{cell_id}:{epoch}"


def budget_key(limiter: str, budget: Budget, whose: str = "cell") -> str:
    """Its key in the store. `limiter` is from `limiter_name`."""
    return f"{limiter}:{whose}:{budget.name}"


class Limiter:
    def __init__(self, name: str, quota: Quota, is_open: bool, capacity: Capacity) -> None:
        self.seats = Share(capacity.seats, quota.weight)
        self.streams = Share(capacity.streams, quota.weight)
        self.queue = WaitQueue()  # For the store.
        self.unenforced: dict[str, int] = {}  # Refusals that `enforce = false` held back, by reason.
        self._id = name  # From `limiter_name`.
        self._table = capacity.table
        self._aged_at = 0.0
        self.configure(quota, is_open)

    def configure(self, quota: Quota, is_open: bool) -> None:
        """What has been spent stays spent, because leases are found again by their keys."""
        self._quota = quota
        self.seats.reweigh(quota.weight)
        self.streams.reweigh(quota.weight)
        self.cell = Account(self._leases("cell", "cell", quota.rate, quota.burst, quota.in_flight, quota.budgets))
        self._public = self.cell if is_open else None
        self._has_actor_limits = bool(quota.actor_rate or quota.actor_in_flight or quota.actor_budgets)
        self._young: dict[str, Account] = {}
        self._old: dict[str, Account] = {}

    def admit(self, actor: Actor, cost: int, now: float) -> Account:
        """Charge every limit and take a seat, or do neither. Raises Refusal or Wait."""
        if actor.sub is None:
            account = self._public or self._open_public()
        elif self._has_actor_limits:
            account = self._young.get(actor.key) or self._open_account(actor.key, now)
        else:
            account = self.cell
        held_back = None
        for lease in account.leases:
            if lease.judge(cost, now):
                held_back = self._wait_or_refuse(account, cost, now)
                break
        seats = self.seats
        if not seats.has_room():
            raise self._wait_for_seat(actor)
        seats.take()
        for lease in account.leases:
            lease.take(cost)
        if held_back is not None:
            self.unenforced[held_back] = self.unenforced.get(held_back, 0) + 1
        return account

    def account_of(self, actor: Actor, now: float) -> Account:
        """The limits that `admit` would apply. Raises Refusal."""
        if actor.sub is None:
            return self._public or self._open_public()
        if self._has_actor_limits:
            return self._young.get(actor.key) or self._open_account(actor.key, now)
        return self.cell

    def trade_seat(self) -> bool:
        """An open stream gives up its seat for one among the streams, if its cell has room there."""
        if not self.streams.has_room():
            return False
        self.streams.take()
        self.seats.release()
        return True

    def release(self, account: Account, is_stream: bool, now: float) -> None:
        for lease in account.slots:
            lease.release(now)
        (self.streams if is_stream else self.seats).release()

    def age(self, now: float) -> None:
        """Forget the actors that have not called for a while. With the store down, nothing else remembers them."""
        if now - self._aged_at >= GENERATION_SECONDS and not self._table.schedule.is_down:
            self._young, self._old, self._aged_at = {}, self._young, now

    def _wait_or_refuse(self, account: Account, cost: int, now: float) -> str | None:
        """Raises, unless limits are not enforced: then it returns the reason for which it would have refused."""
        verdicts = [(lease, lease.judge(cost, now)) for lease in account.leases]
        refusals = [lease.refusal(cost, now) for lease, verdict in verdicts if verdict == REFUSE]
        if refusals:
            refusal = max(refusals, key=lambda refusal: refusal.retry_after)
            if not self._quota.enforce:
                return refusal.reason
            refusal.fields += account.fields()
            raise refusal
        if len(self.queue) >= MAX_LEASE_WAITERS and self._quota.enforce:
            raise overloaded()
        short = [lease for lease, verdict in verdicts if verdict != FITS]
        for lease in short:
            lease.expect(cost, now)
        if self._quota.enforce:
            for lease in account.leases if len(account.leases) > 1 else ():
                lease.keep(cost, now)
            schedule = self._table.schedule
            otherwise = Refusal(
                "store_unavailable", f"The {short[0].payer} limits cannot be checked now. Try again shortly."
            )
            raise Wait(self.queue, max(schedule.patience, 4 * schedule.period) + _MARGIN_SECONDS, otherwise)
        return next((lease.refusal(cost, now).reason for lease in short if lease.seems_spent(cost)), None)

    def _wait_for_seat(self, actor: Actor) -> Exception:
        quota, share = self._quota, self.seats
        # Callers with no credential get a quarter of the queue, so that they cannot crowd out the cell's own users.
        is_public = actor.sub is None and self._public is not self.cell
        if len(share.queue) >= (quota.max_queued // 4 if is_public else quota.max_queued):
            return overloaded()
        share.seats.waiting[share] = None
        return Wait(share.queue, quota.queue_timeout, overloaded())

    def _open_public(self) -> Account:
        quota = self._quota
        self._public = Account(self._leases("public", "public", quota.public_rate, None, quota.public_in_flight, ()))
        return self._public

    def _open_account(self, actor_key: str, now: float) -> Account:
        if (account := self._old.pop(actor_key, None)) is None:
            # New actors may come faster than a slow store takes their leases, which are kept until it has.
            if (len(self._young) if self._table.schedule.is_down else self._table.backlog(self.queue)) >= GENERATION:
                if not self._quota.enforce:
                    return self.cell
                raise Refusal("store_unavailable", "No more callers' limits can be checked now. Try again shortly.")
            quota = self._quota
            name = sha256(actor_key.encode(errors="surrogatepass")).hexdigest()[:32]  # The store holds no names.
            own = self._leases(
                "actor", name, quota.actor_rate, quota.actor_burst, quota.actor_in_flight, quota.actor_budgets
            )
            account = Account([*self.cell.leases, *own])
        if len(self._young) >= GENERATION and not self._table.schedule.is_down:
            self._young, self._old, self._aged_at = {}, self._young, now
        self._young[actor_key] = account
        return account

    def _leases(
        self, payer: str, name: str, rate: Rate | None, burst: int | None, slots: int | None, budgets: Sequence[Budget]
    ) -> list[Lease]:
        table, key, queue = self._table, f"{self._id}:{name}", self.queue
        leases: list[Lease] = []
        if rate:
            leases.append(table.lease(RateLease, f"{key}:rate", payer, queue).configure(rate, burst))
        if slots:
            leases.append(table.lease(SlotLease, f"{key}:slots", payer, queue).configure(slots))
        for budget in budgets:
            lease = table.lease(BudgetLease, budget_key(self._id, budget, name), payer, queue)
            leases.append(lease.configure(budget, self._quota.fail_open))
        return leases
