"""Turn a data plane's counters and state into metrics."""

import asyncio
from itertools import accumulate
from math import inf
from time import monotonic, time

from gateway.admission.budget import BudgetLease
from gateway.auth.oidc import Provider
from gateway.cells.cell import Cell
from gateway.config.values import REPORTED_UNITS
from gateway.proxy.cell_state import CellState
from gateway.proxy.plane import DataPlane
from gateway.telemetry.counters import DURATION_BOUNDS, Counters
from gateway.telemetry.metrics import Readings

_CELLS_PER_YIELD = 40
_BUCKETS = [*map(str, DURATION_BOUNDS), "+Inf"]


async def read_plane(plane: DataPlane) -> Readings:
    cells, readings = plane.cells, Readings()
    _read_outcomes(readings, "", cells.unattributed.counters)
    _read_keys(readings, ("",), [one for edge in cells.index.edges.values() for one in edge.auth.providers])
    for number, state in enumerate(list(cells.states.values()), 1):
        _read_state(readings, state)
        if number % _CELLS_PER_YIELD == 0:
            await asyncio.sleep(0)
    readings["paced_cells"][()] = sum(state.pacing.is_paced for state in cells.states.values())
    readings["loop_lag_seconds"][()] = cells.pacer.worst_lag
    if (expires := min(cells.index.expires, cells.default_tls.expires if cells.default_tls else inf)) < inf:
        readings["earliest_certificate_expiry_timestamp_seconds"][()] = expires
    readings["connections"][()] = len(plane.connections.open)
    readings["store_up"][()] = not cells.capacity.table.schedule.is_down
    return readings


def _read_outcomes(readings: Readings, cell: str, counters: Counters) -> None:
    for code, count in counters.codes.items():
        readings["requests"][cell, str(code)] = count
    for code, count in counters.grpc_statuses.items():
        readings["grpc_requests"][cell, str(code)] = count
    for reason, count in counters.refusals.items():
        readings["refusals"][cell, reason] = count


def _read_cell(readings: Readings, cell: Cell) -> None:
    quota, labels = cell.settings.quota, (cell.id,)
    if quota.rate:
        readings["rate_limit"][labels] = quota.rate.per_second
    if quota.in_flight:
        readings["in_flight_limit"][labels] = quota.in_flight
    if cell.expires < inf:
        readings["certificate_expiry_timestamp_seconds"][labels] = cell.expires
    _read_keys(readings, labels, cell.auth.providers)


def _read_keys(readings: Readings, labels: tuple[str], providers: list[Provider]) -> None:
    if fetched := [provider.keys for provider in providers if provider.keys.source]:
        readings["keys_failing"][labels] = any(keys.failures for keys in fetched)
        if times := [keys.confirmed_at for keys in fetched if keys.keys]:
            readings["key_age_seconds"][labels] = max(0, time() - min(times))


def _read_state(readings: Readings, state: CellState) -> None:
    cell, counters, limiter = state.cell.id, state.counters, state.limiter
    _read_outcomes(readings, cell, counters)
    _read_cell(readings, state.cell)
    durations = readings["request_duration_seconds"]
    for bound, count in zip(_BUCKETS, accumulate(counters.durations), strict=True):
        durations[cell, bound] = count
    durations[cell, "count"], durations[cell, "sum"] = sum(counters.durations), counters.duration_sum
    readings["admission_seconds"][cell, "count"] = counters.admitted
    readings["admission_seconds"][cell, "sum"] = counters.admission_seconds
    readings["bytes"][cell, "in"], readings["bytes"][cell, "out"] = counters.bytes_in, counters.bytes_out
    for unit, amount in counters.costs.items():
        readings["cost"][cell, unit] = amount / REPORTED_UNITS[unit]
    for reason, count in limiter.unenforced.items():
        readings["unenforced_refusals"][cell, reason] = count
    readings["in_flight"][cell,] = limiter.seats.held + limiter.streams.held
    readings["streams"][cell,] = limiter.streams.held
    readings["queued"][cell,] = len(limiter.seats.queue) + len(limiter.queue) + state.pacing.waiting
    endpoints = state.backends.endpoints.values()
    readings["upstreams"][cell,] = len(endpoints)
    readings["upstreams_up"][cell,] = sum(endpoint.is_up for endpoint in endpoints)
    readings["upstream_retries"][cell,] = counters.retries
    for lease in limiter.cell.leases:
        if isinstance(lease, BudgetLease):
            readings["budget_used_ratio"][cell, lease.budget.name] = lease.used(monotonic()) / lease.limit
