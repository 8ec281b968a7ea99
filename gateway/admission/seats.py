"""A worker's own capacity, shared among cells by weight.

A busy cell may borrow what the others leave idle, but the capacity binds only borrowers. With 100 seats and two cells
of equal weight, one alone may hold all 100. The other still gets its 50 at once, even if those 100 are held by a
backend that hangs, so the total can pass the capacity.
"""

from collections.abc import Callable

from gateway.waiting import WaitQueue


class Seats:
    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.all_weight = 1  # Of every cell.
        self.busy_weight = 0  # Of those that hold a seat.
        self.taken = 0
        self.waiting: dict[Share, None] = {}  # Cells that may have requests queued.
        self.on_change: Callable[[int], None] | None = None
        self._is_waking = False

    def wake_next(self) -> None:
        """The cell that holds least for its weight is next. If it has no room, no other has."""
        if self._is_waking:  # A request that was woken has ended at once.
            return
        self._is_waking = True
        try:
            while self.waiting:
                share = min(self.waiting, key=lambda share: (share.held / share.weight) if share.queue else -1)
                if share.queue and not share.has_room():
                    break
                del self.waiting[share]  # To the back, so that equals take turns.
                if share.queue:
                    self.waiting[share] = None
                    share.queue.wake_one()
        finally:
            self._is_waking = False


def sharing(room: int, seats: int, streams: int) -> tuple[Seats, Seats]:
    """Those for requests and for streams. With `room` for fewer in all, requests have what the streams leave."""
    for_requests, for_streams = Seats(max(1, min(seats, room))), Seats(max(1, min(streams, room * 7 // 8)))
    if seats + streams > room:

        def follow(taken: int) -> None:
            for_requests.capacity = max(1, min(seats, max(room // 8, room - taken)))
            for_requests.wake_next()

        for_streams.on_change = follow
    return for_requests, for_streams


class Share:
    """One cell's part of some seats."""

    def __init__(self, seats: Seats, weight: int) -> None:
        self.seats = seats
        self.weight = weight
        self.held = 0
        self.queue = WaitQueue()

    def reweigh(self, weight: int) -> None:
        self.seats.busy_weight += weight - self.weight if self.held else 0
        self.weight = weight

    def has_room(self) -> bool:
        seats = self.seats
        if seats.taken < seats.capacity or self.held * seats.all_weight < seats.capacity * self.weight:
            return True
        # Among thousands of cells a share of the whole is one seat, so up to 2x capacity only busy cells count.
        return seats.taken < 2 * seats.capacity and self.held * seats.busy_weight < seats.capacity * self.weight

    def borrowed(self) -> int:
        """How many it holds beyond its share among the cells that hold any."""
        return max(0, self.held - self.seats.capacity * self.weight // max(1, self.seats.busy_weight))

    def take(self) -> None:
        seats = self.seats
        seats.taken += 1
        if not self.held:
            seats.busy_weight += self.weight
        self.held += 1
        if seats.on_change is not None:
            seats.on_change(seats.taken)

    def release(self) -> None:
        seats = self.seats
        seats.taken -= 1
        self.held -= 1
        if not self.held:
            seats.busy_weight -= self.weight
        if seats.on_change is not None:
            seats.on_change(seats.taken)
        if seats.waiting:
            seats.wake_next()
