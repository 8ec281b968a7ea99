"""Hold each cell to a fixed number of series, whatever statuses its backend sends.

Label values get a series of their own as they first appear, while there is room. Later ones share one. A value never
moves between the two, so no counter goes backwards. gRPC's few statuses are apart from this.
"""

import asyncio

from gateway.telemetry.metrics import FAMILIES, SAMPLES_PER_TURN, Readings, Samples

MAX_SERIES = 50
_FIXED = 25  # Those with no label but the cell, or with a fixed set of values.
_OPEN_FAMILIES = ("budget_used_ratio", "cost", "requests", "refusals", "unenforced_refusals")
# Alerts depend on these, so odd requests from anyone cannot use up their room.
_RESERVED = {("requests", "200"), ("requests", "429")} | {
    ("refusals", reason) for reason in ("rate_limited", "budget_exhausted", "overloaded")
}
_SHARED = len(_OPEN_FAMILIES) + 1  # "other" for each, and "5xx".
_ROOM = MAX_SERIES - _FIXED - len(_RESERVED) - _SHARED


class SeriesCap:
    def __init__(self) -> None:
        self._granted: dict[str, set[str]] = {}

    async def apply(self, readings: Readings) -> None:
        for name in _OPEN_FAMILIES:
            combine, capped = FAMILIES[name].combine, Samples(FAMILIES[name])
            for number, (labels, value) in enumerate(readings[name].items(), 1):
                if not self._has_room(labels[0], (name, labels[1])):
                    labels = labels[0], "5xx" if name == "requests" and labels[1].startswith("5") else "other"
                capped[labels] = combine(capped[labels], value) if labels in capped else value
                if number % SAMPLES_PER_TURN == 0:
                    await asyncio.sleep(0)
            readings.by_name[name] = capped
        for number, cell in enumerate(list(self._granted), 1):
            if (cell,) not in readings["in_flight"]:
                self._granted.pop(cell, None)  # Another scrape may have been here first.
            if number % SAMPLES_PER_TURN == 0:
                await asyncio.sleep(0)

    def _has_room(self, cell: str, series: tuple[str, str]) -> bool:
        if not cell or series in _RESERVED:
            return True
        granted, key = self._granted.setdefault(cell, set()), " ".join(series)  # A string, as in Samples.
        if len(granted) < _ROOM:
            granted.add(key)
        return key in granted
