"""What happened to each request, and whether anything that was done to the fleet excuses it."""

import time
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass
from math import inf

AS_ASKED, CUT = "as asked", "cut"
_OWN_LIMITS = {"throttled": {"rate_limited"}, "budgeted": {"budget_exhausted"}}
_GRACE = 2  # Seconds for the last worker to notice that a disturbance is over.


class Mismatch(Exception):
    """A reply that is not its request's own. Nothing excuses one."""


@dataclass(slots=True)
class Result:
    cell: str
    kind: str
    began: float
    ports: tuple[int, int] = (0, 0)  # The gateway's, and the client's.
    ended: float = inf
    outcome: str = AS_ASKED  # Or CUT, a refusal's reason, or a description of what was wrong.
    detail: str = ""


@dataclass(slots=True)
class Disturbance:
    cell: str
    outcomes: set[str]
    began: float
    ended: float = inf


class Verdict:
    def __init__(self):
        self.results = []
        self.kills = []  # When, and the connections that the worker held.
        self.emptied_at = -inf  # When the store last lost all its data.
        self._disturbances = []

    @contextmanager
    def disturbing(self, cell, *outcomes):
        self._disturbances.append(disturbance := Disturbance(cell, set(outcomes), time.monotonic()))
        yield
        disturbance.ended = time.monotonic() + _GRACE

    def excuse(self, result):
        if result.outcome == AS_ASKED:
            return AS_ASKED
        if result.outcome in _OWN_LIMITS.get(result.cell, ()):
            return f"{result.outcome}, by the cell's own quota"
        if result.outcome == CUT and any(when <= result.ended and result.ports in held for when, held in self.kills):
            return "cut, on a killed worker's own connection"
        for one in self._disturbances:
            is_meanwhile = one.began <= result.ended and result.began <= one.ended
            if is_meanwhile and one.cell == result.cell and result.outcome in one.outcomes:
                return f"{result.outcome}, while the cell was disturbed"
        return None

    def tally(self):
        return Counter(self.excuse(result) or "FAULT" for result in self.results)

    def faults(self, start):
        return [
            f"at {one.began - start:.1f} s, {one.kind} for {one.cell}: {one.outcome} {one.detail}"
            for one in self.results
            if self.excuse(one) is None
        ]
