"""How much of a limit a holder is granted. `settle.lua` says the same for Redis; one test suite holds both."""

from collections.abc import Collection
from math import ceil, floor
from typing import Any, NamedTuple

from gateway.store.interface import MAX_AMOUNT, SLOTS_MS, Ask, Grant, Kind


class Outcome(NamedTuple):
    record: Any
    expires: int
    grant: Grant
    is_short: bool


def settle(ask: Ask, record: Any, holder: str, alive: Collection[str], now: int, is_restoring: bool) -> Outcome:
    if ask.kind == Kind.BUDGET:
        return _budget(ask, record, len(alive), now, is_restoring)
    return _rate(ask, record, len(alive), now) if ask.kind == Kind.RATE else _slots(ask, record, holder, alive, now)


def _rate(ask: Ask, record: Any, holders: int, now: int) -> Outcome:
    tokens, stamp = record or (ask.limit, now)
    elapsed = max(0, now - stamp)
    # Holders come a few times a second, so a busy bucket must keep what accrues in between, however small its burst.
    capacity = max(ask.limit, ask.rate / 2) if elapsed < 1000 else ask.limit
    tokens = min(capacity, tokens + ask.held + ask.rate * elapsed / 1000)
    if holders == 1:
        # A lone worker's own bucket is exact, so it may fetch the next half second's tokens early.
        amount = max(0, min(ask.need + ask.want, floor(tokens + ask.rate / 2)))
    else:
        amount = max(0, min(ask.need, floor(tokens)))
        amount += max(0, min(ask.want, floor((tokens - amount) / 2)))
    tokens -= amount
    full_in = ceil(min(1e12, max(0, ask.limit - tokens) / ask.rate * 1000))
    return Outcome([tokens, max(now, stamp)], now + full_in + 1000, Grant(amount, floor(tokens)), amount < ask.need)


def _slots(ask: Ask, record: Any, holder: str, alive: Collection[str], now: int) -> Outcome:
    others = {name: claim for name, claim in (record or {}).items() if name != holder and name in alive}
    unheld = max(0, ask.limit - sum(held for held, _ in others.values()))
    # Each holder with requests waiting has a right to an equal part, which those who hold more must give up.
    fair = ask.limit // (1 + sum(need > 0 for _, need in others.values()))
    usable = min(unheld, ask.limit - sum(min(need, fair) for _, need in others.values()))
    held = max(ask.held, min(ask.need, usable))
    unused = max(0, usable - held)
    held += max(0, min(ask.want - held, unused if len(alive) == 1 else unused // 2))
    if held or ask.need:
        others[holder] = [held, ask.need]
    return Outcome(others, now + SLOTS_MS if others else now, Grant(held, min(held, usable)), usable < ask.need)


def _budget(ask: Ask, record: Any, holders: int, now: int, is_restoring: bool) -> Outcome:
    start, end = ask.window
    if not start <= now < end:  # The holder's clock is off, or the window has just ended.
        return Outcome(record, record[0] if record else now, Grant(0, ask.limit), False)
    taken = record[1] if record and record[0] == end else ask.known
    taken = max(0, min(MAX_AMOUNT, max(taken, ask.known if ask.is_forgotten else 0) - ask.held))
    free = 0 if is_restoring else max(0, ask.limit - taken)
    amount = min(ask.need, free)
    amount += min(ask.want, (free - amount) // holders)
    # A debt that passes the limit voids the others' leases, so they must learn of it even if nobody needs more.
    is_short = amount < ask.need or (ask.held < 0 and taken > ask.limit)
    return Outcome([end, taken + amount], end, Grant(amount, ask.limit - taken - amount), is_short)
