"""Every metric, how the workers' readings of it add up, and Prometheus' text format."""

import asyncio
import operator
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from math import isinf, isnan
from typing import Final

Labels = tuple[str, ...]

SAMPLES_PER_TURN = 1000  # A millisecond or two of work. A request needs several turns of the loop, and waits out each.
_SEPARATOR: Final = "\0"


@dataclass(frozen=True, slots=True)
class Family:
    kind: str
    labels: Labels
    help: str
    combine: Callable[[float, float], float] = operator.add


def _counter(labels: str, help: str) -> Family:
    return Family("counter", tuple(labels.split()), help)


def _gauge(labels: str, help: str, combine: Callable[[float, float], float] = operator.add) -> Family:
    return Family("gauge", tuple(labels.split()), help, combine)


FAMILIES = {
    "requests": _counter("cell code", "Requests that have ended."),
    "grpc_requests": _counter("cell grpc_status", "gRPC calls that have ended, which also count as requests."),
    "refusals": _counter("cell reason", "Requests that the gateway refused or cut short."),
    "unenforced_refusals": _counter("cell reason", "Requests that would have been refused, but for enforce = false."),
    "request_duration_seconds": Family("histogram", ("cell",), "From a request's head to its reply's last byte."),
    "admission_seconds": Family(
        "summary", ("cell",), "The gateway's own time: from a request's head to its admission."
    ),
    "bytes": _counter("cell direction", "Bytes of bodies."),
    "cost": _counter("cell unit", "Tokens and money that backends reported."),
    "in_flight": _gauge("cell", "Admitted requests that have not ended."),
    "streams": _gauge("cell", "Requests in flight that hold a seat among the streams."),
    "queued": _gauge("cell", "Requests that wait for a seat, a lease or a turn."),
    "budget_used_ratio": _gauge("cell budget", "How much of a budget is spent or leased.", max),
    "rate_limit": _gauge("cell", "The cell's rate limit, in requests a second.", max),
    "in_flight_limit": _gauge("cell", "The cell's limit on requests in flight.", max),
    "key_age_seconds": _gauge("cell", "Since the oldest of the cell's key sets was fetched.", max),
    "keys_failing": _gauge("cell", "Whether the latest fetch of any of the cell's key sets failed.", max),
    "certificate_expiry_timestamp_seconds": _gauge("cell", "When the first of the cell's certificates expires.", min),
    "earliest_certificate_expiry_timestamp_seconds": _gauge("", "The same, of every certificate in use.", min),
    "upstreams": _gauge("cell", "Backends that are configured.", max),
    "upstreams_up": _gauge("cell", "Backends that every worker takes to be up.", min),
    "upstream_retries": _counter("cell", "Requests that were sent again on a new connection."),
    "cell_config_broken": _gauge("cell", "1 for each cell whose definition has a fault."),
    "config_broken": _gauge("", "Whether the config has a fault outside its cells."),
    "cells": _gauge("state", "Cells that are loaded."),
    "reloads": _counter("result", "Changes that were applied, and those that met a fault."),
    "bundle_age_seconds": _gauge("", "Since the bundle in use was made."),
    "bundle_sync_age_seconds": _gauge("", "Since the control plane last gave a good bundle."),
    "bundle_serial": _gauge("", "Of the bundle in use."),
    "bundle_failures": _counter("", "Attempts to sync that gave no good bundle."),
    "paced_cells": _gauge("", "Cells whose work is being paced.", max),
    "loop_lag_seconds": _gauge("", "The longest delay of the event loop in the last 15 seconds.", max),
    "connections": _gauge("", "Open connections from clients."),
    "tasks": _gauge("", "Tasks on the workers' event loops."),
    "workers": _gauge("", "Workers that are serving."),
    "worker_restarts": _counter("", "Workers that died and were replaced."),
    "store_up": _gauge("", "Whether every worker reaches the store.", min),
    "store_calls": _counter("", "Calls to the store for leases."),
    "store_errors": _counter("", "Calls to the store that failed."),
    "store_rollbacks": _counter("", "Times that a process found the store to have gone back in time."),
    "store_memory_ratio": _gauge("", "How much of its maxmemory the fullest Redis server uses.", max),
    "records_up": _gauge("", "Whether usage and audit entries reach the store.", min),
    "record_keys_up": _gauge("", "Whether the keys that seal the records are within reach.", min),
    "records_waiting": _gauge("", "Rows of usage and audit entries that are not yet stored."),
    "audit_entries_lost": _counter("", "Audit entries that were dropped because too many were waiting."),
    "audit_entries_trimmed": _counter("", "Audit entries that gave way to records.max_size or the store's memory."),
    "unattributed_cost": _counter("unit", "Requests, tokens and money that belong to no cell."),
    "notifications_sent": _counter("", "Messages that a sink has taken."),
    "notification_failures": _counter("", "Attempts to send a message that failed."),
    "notifications_dropped": _counter("cause", "Events and messages that will never be delivered."),
    "notifications_waiting": _gauge("", "Messages in the fleet's outbox.", max),
    "log_lines_dropped": _counter("", "Log lines that were dropped because their reader fell behind."),
}


class Samples:
    """Of one metric, each kept under one string.

    The garbage collector counts live tuples but not strings. A tuple for each sample would set it off a dozen times in
    a scrape of 10,000 cells, and its longer passes, which walk every cell's state, would stop every request.
    """

    def __init__(self, family: Family) -> None:
        self._has_labels = bool(family.labels)
        self._values: dict[str, float] = {}

    def __getitem__(self, labels: Labels) -> float:
        return self._values[_SEPARATOR.join(labels)]

    def __setitem__(self, labels: Labels, value: float) -> None:
        self._values[_SEPARATOR.join(labels)] = value

    def __contains__(self, labels: Labels) -> bool:
        return _SEPARATOR.join(labels) in self._values

    def get(self, labels: Labels, default: float = 0.0) -> float:
        return self._values.get(_SEPARATOR.join(labels), default)

    def items(self) -> Iterator[tuple[Labels, float]]:
        for key, value in self._values.items():
            yield tuple(key.split(_SEPARATOR)) if self._has_labels else (), value

    def update(self, samples: Iterable[tuple[Labels, float]]) -> None:
        for labels, value in samples:
            self[labels] = value

    def drop(self, cells: Collection[str]) -> None:
        self._values = {key: value for key, value in self._values.items() if key.partition(_SEPARATOR)[0] not in cells}


class Readings:
    """By metric. A histogram's last label is a bound, "count" or "sum"."""

    def __init__(self) -> None:
        self.by_name = {name: Samples(family) for name, family in FAMILIES.items()}

    def __getitem__(self, name: str) -> Samples:
        return self.by_name[name]


def drop_cells(readings: Readings, cells: Collection[str]) -> None:
    for name, family in FAMILIES.items():
        if family.labels[:1] == ("cell",):
            readings[name].drop(cells)


def parts(readings: Readings) -> Iterator[tuple[str, list[tuple[Labels, float]]]]:
    """Each metric's samples, a few at a time."""
    for name in FAMILIES:
        samples = iter(readings[name].items())
        while part := list(islice(samples, SAMPLES_PER_TURN)):
            yield name, part


async def add_readings(total: Readings, more: Readings, *, with_gauges: bool = True) -> None:
    for name, samples in more.by_name.items():
        family, into = FAMILIES[name], total[name]
        if with_gauges or family.kind != "gauge":
            for number, (labels, value) in enumerate(samples.items(), 1):
                into[labels] = family.combine(into[labels], value) if labels in into else value
                if number % (SAMPLES_PER_TURN) == 0:
                    await asyncio.sleep(0)


def _lines(name: str, family: Family, samples: Iterable[tuple[Labels, float]]) -> str:
    lines, has_parts = [], family.kind in ("histogram", "summary")
    for values, value in samples:
        suffix, names = "", family.labels
        if has_parts and values[-1] in ("count", "sum"):
            suffix = f"_{values[-1]}"
        elif has_parts:
            suffix, names = "_bucket", (*names, "le")
        lines += [name, suffix]
        for at, label in enumerate(names):
            lines += ['",' if at else "{", label, '="', _escaped(values[at])]
        lines += ['"} ' if names else " ", _number(value), "\n"]
    return "".join(lines)


def _escaped(label: str) -> str:
    if label.isprintable() and '"' not in label and "\\" not in label:
        return label
    return label.replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n")


def _number(value: float) -> str:
    if isinf(value) or isnan(value):
        return "NaN" if isnan(value) else "+Inf" if value > 0 else "-Inf"
    return f"{int(value)}.0" if value == int(value) else repr(value)


def render(readings: Readings) -> Iterator[bytes]:
    """In parts, between which the event loop should have a turn."""
    last = ""
    for key, part in parts(readings):
        family = FAMILIES[key]
        name = f"cellgate_{key}_total" if family.kind == "counter" else f"cellgate_{key}"
        heading = "" if key == last else f"# HELP {name} {family.help}\n# TYPE {name} {family.kind}\n"
        yield (heading + _lines(name, family, part)).encode()
        last = key
