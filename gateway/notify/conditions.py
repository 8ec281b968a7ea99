"""Lasting conditions of a cell, from one worker's counters and state. Each is None where the worker cannot tell."""

from collections import deque
from typing import NamedTuple

from gateway.auth.oidc import Provider
from gateway.cells.cell import Cell
from gateway.config.values import iso_time
from gateway.proxy.cell_state import CellState
from gateway.proxy.upstream.endpoint import Endpoint
from gateway.telemetry.counters import Counters

THROTTLED_PART = 0.1
SLICES = 4
_END_OF_TIME = 253402300799  # The last second of the year 9999, which jwks_stale_max may reach beyond.


class Condition(NamedTuple):
    level: int  # An index of SEVERITIES, in which 0 is healthy.
    type: str = ""  # Of the event to send. Empty for none.
    text: str = ""


def backend_condition(state: CellState) -> Condition | None:
    endpoints = state.backends.endpoints.values()
    down, count = sum(not one.is_up for one in endpoints), len(endpoints)
    if not all(one.up for one in state.backends.balancers):
        which = "The backend is" if count == 1 else f"{down} of {count} backends {'is' if down == 1 else 'are'}"
        return Condition(2, "backend.down", f"{which} down, and requests are refused.")
    if down:
        return Condition(1, "backend.degraded", f"{count - down} of {count} backends can be reached; requests go on.")
    # An endpoint counts as up until it has been tried, which is no reason to say that it is back.
    if any(_has_answered(one, state) for one in endpoints):
        return Condition(0, "backend.back", "The backend is back." if count == 1 else f"All {count} backends are back.")
    return None


def _has_answered(endpoint: Endpoint, state: CellState) -> bool:
    if state.cell.settings.upstream.health:
        return endpoint.probe is not None and endpoint.probe.done() and not endpoint.failed_checks
    return bool(
        endpoint.idle or endpoint.shared or endpoint.down_since or (state.counters.admitted and not _is_busy(state))
    )


def _is_busy(state: CellState) -> bool:
    """A first dial may still be under way."""
    return any(one.busy for one in state.backends.endpoints.values())


def keys_condition(cell: Cell, now: float) -> Condition | None:
    providers = [one for one in cell.auth.providers if one.keys.source]
    failing = [one for one in providers if one.keys.failures]
    cause = "The identity provider's keys cannot be fetched"
    if any(not one.keys.keys or now >= one.keys_until for one in failing):
        return Condition(2, "keys.unavailable", f"{cause}, and its tokens are refused until they can.")
    if stale := [one for one in failing if now >= one.keys.confirmed_at + one.settings.jwks_cache_ttl]:
        until = iso_time(min(_END_OF_TIME, *(one.keys_until for one in stale)))
        return Condition(1, "keys.stale", f"{cause}. The old ones serve until {until}.")
    if providers and not failing and all(_is_fresh(one, now) for one in providers):
        return Condition(0, "keys.fresh", "The identity provider's keys can be fetched again.")
    return None


def _is_fresh(provider: Provider, now: float) -> bool:
    keys = provider.keys
    return not keys.is_fetching and now < min(keys.due_at, keys.confirmed_at + provider.settings.jwks_cache_ttl)


class Throttling:
    """Sustained means that each quarter of the period had a refusal, so one burst is not, however large."""

    def __init__(self, seconds: float, now: float) -> None:
        self._seconds = seconds
        self._totals = deque([(0, 0)], maxlen=SLICES + 1)  # Refusals and requests, at the end of each slice.
        self._due = now + seconds / SLICES

    def read(self, counters: Counters, now: float) -> Condition | None:
        totals = self._totals
        if now >= self._due:
            self._due = now + self._seconds / SLICES
            refused = counters.refusals.get("rate_limited", 0) + counters.refusals.get("too_many_in_flight", 0)
            totals.append((refused, sum(counters.codes.values())))
        if len(totals) <= SLICES:
            return None
        refused, requests = (last - first for first, last in zip(totals[0], totals[-1], strict=True))
        if len({count for count, _ in totals}) == len(totals) and refused >= THROTTLED_PART * requests:
            text = f"Requests keep exceeding the quota: {refused / requests:.0%} were refused over {self._seconds:g} s."
            return Condition(1, "throttling.sustained", text)
        return None if refused >= THROTTLED_PART / 2 * requests > 0 else Condition(0)
