"""For how long a backend's idle connections may be used again.

A request that is sent just as the backend closes an idle connection is lost, and only some requests may be sent twice.
So a connection is given up before the backend would: by what it announces, and by when it was seen to close others.
"""

from math import inf
from typing import Final

TRUSTED_SECONDS: Final = 1.5  # Below the defaults of the usual servers, of which gunicorn's 2 s is the shortest.
QUICK_SECONDS: Final = 0.25
MAX_QUICK_CLOSES: Final = 3  # A restart closes young connections too, and must not end their reuse.
_MARGIN: Final = 0.75  # For the way there and back, and for a timer that began before the reply arrived.


class Reuse:
    def __init__(self) -> None:
        self.any_age = 0.0  # The longest idle time for a request that could be sent again.
        self.safe_age = 0.0  # For one that could not.
        self.has_worked = False  # Some connection has answered after being idle.
        self._configured = self._announced = self._closes_at = inf
        self._quick_closes = 0
        self._survives = 0.0  # The longest that a connection was seen to stay open.

    def configure(self, seconds: float) -> None:
        self._configured = seconds
        self._update()

    def note_announced(self, seconds: float) -> None:
        """From `Keep-Alive: timeout=N`."""
        if seconds != self._announced:
            self._announced = seconds
            self._update()

    def note_open(self, age: float) -> None:
        if age > 2 * self._closes_at + QUICK_SECONDS or age >= self._configured > self._closes_at + 1:
            self._closes_at = inf  # That was a restart, or the backend has been set otherwise since.
        self._survives = max(self._survives, age)
        self._update()

    def note_closed(self, age: float) -> None:
        if age < QUICK_SECONDS:
            self._quick_closes += 1
            if self.has_worked or self._quick_closes < MAX_QUICK_CLOSES:
                return
        self._closes_at = min(self._closes_at, age)
        self._survives = min(self._survives, age)
        self._update()

    def _update(self) -> None:
        announced = max(self._announced - 1, self._announced / 2)
        self.any_age = min(self._configured, announced)
        known = announced if announced < inf else max(TRUSTED_SECONDS, _MARGIN * self._survives)
        self.safe_age = min(self.any_age, known, _MARGIN * self._closes_at)
