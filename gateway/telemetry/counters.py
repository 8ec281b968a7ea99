"""A cell's metrics as plain numbers. The request path adds to them, and a scrape reads them."""

from bisect import bisect_left
from typing import Final

DURATION_BOUNDS: Final[tuple[float, ...]] = (0.005, 0.025, 0.1, 0.5, 2.5, 10.0)


class Counters:
    def __init__(self) -> None:
        self.codes: dict[int, int] = {}
        self.grpc_statuses: dict[int, int] = {}
        self.refusals: dict[str, int] = {}
        self.durations = [0] * (len(DURATION_BOUNDS) + 1)
        self.duration_sum = self.admission_seconds = 0.0
        self.bytes_in = self.bytes_out = self.retries = self.admitted = 0
        self.costs: dict[str, int] = {}

    def count(self, status: int, reason: str | None, seconds: float, bytes_in: int, bytes_out: int) -> None:
        codes = self.codes
        codes[status] = codes.get(status, 0) + 1
        if reason is not None:
            self.refusals[reason] = self.refusals.get(reason, 0) + 1
        self.durations[bisect_left(DURATION_BOUNDS, seconds)] += 1
        self.duration_sum += seconds
        self.bytes_in += bytes_in
        self.bytes_out += bytes_out

    def count_call(self, grpc_status: int) -> None:
        self.grpc_statuses[grpc_status] = self.grpc_statuses.get(grpc_status, 0) + 1
