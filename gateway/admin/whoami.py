"""Who a caller is, and what is left of the limits that it is under."""

import asyncio
import time
from contextlib import suppress
from math import inf

from gateway.admin import budgets
from gateway.admission.budget import BudgetLease
from gateway.admission.rate import RateLease
from gateway.auth.actor import Actor
from gateway.config.values import Rate
from gateway.proxy.cell_state import CellState
from gateway.records.queries import Row
from gateway.store.interface import Store, StoreError


async def whoami(state: CellState, actor: Actor, store: Store, turns: asyncio.Semaphore) -> Row:
    """`turns` are the cell's, at the store. Raises Refusal."""
    account, quota = state.limiter.account_of(actor, time.monotonic()), state.cell.settings.quota
    leases = [lease for lease in account.leases if isinstance(lease, BudgetLease)]
    used = await _used(leases, store, turns)
    return {
        "scoped_to": state.cell.id,
        "cell": state.cell.id,
        "sub": actor.sub,
        "source": actor.source,
        "scopes": actor.scopes,
        "roles": actor.roles,
        "quota": {
            "enforced": quota.enforce,
            "rates": [
                _rate(lease, (quota.actor_rate if lease.payer == "actor" else quota.rate) or quota.public_rate)
                for lease in account.rates
            ],
            "in_flight": [{"payer": lease.payer, "limit": lease.limit} for lease in account.slots],
            "budgets": [
                {"payer": lease.payer, **budgets.describe(lease.budget, used.get(lease.key), time.time())}
                for lease in leases
            ],
        },
    }


def _rate(lease: RateLease, rate: Rate) -> Row:
    lease.judge(0, time.monotonic())  # Brings its bucket up to now, and takes nothing.
    return {
        "payer": lease.payer,
        "limit": rate.count,
        "seconds": rate.period,
        "burst": lease.limit,
        "remaining": lease.standing()[0],
    }


async def _used(leases: list[BudgetLease], store: Store, turns: asyncio.Semaphore) -> dict[str, int]:
    """A lone worker that the store has answered knows exactly. Otherwise what other workers hold counts as used."""
    used = {lease.key: lease.used(time.monotonic()) for lease in leases if lease.answered_at > -inf}
    if unsure := [
        one for one in leases if (one.schedule.holders > 1 or one.key not in used) and not one.schedule.is_down
    ]:
        with suppress(StoreError, TimeoutError):
            async with asyncio.timeout(budgets.STORE_SECONDS), turns:
                records = await store.budgets_taken([lease.key for lease in unsure])
            for lease in unsure:
                taken = budgets.taken_of(lease.budget, lease.key, records, time.time())
                used[lease.key] = max(0, taken - lease.have) if taken else 0
    return used
