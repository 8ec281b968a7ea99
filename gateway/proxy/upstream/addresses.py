"""The addresses of a backend's name: looked up again while it is in use, and taken in turn."""

import asyncio
import socket
from contextlib import suppress
from ipaddress import ip_address
from math import inf
from time import monotonic
from typing import Any

from gateway.config.values import Origin

DIAL_SECONDS = 2  # How old a lookup may be for a new connection, so that a container that moved is soon found.
POOL_SECONDS = 5  # The same while old connections are in use.
FAILED_SECONDS = 30  # For which an address that failed is tried last.

Address = tuple[socket.AddressFamily, Any]


class Addresses:
    def __init__(self, origin: Origin) -> None:
        self.in_turn: list[Address] = []  # Those that share the requests. The first is next.
        self.generation = 0  # Rises when the name loses an address, so that older connections are given up.
        self._origin = origin
        self._all: list[Address] = []
        self._failed: dict[Address, float] = {}
        self._lookup: asyncio.Task[None] | None = None
        self._found_at = self._asked_at = -inf
        self._is_name = origin.scheme != "unix"
        with suppress(ValueError):
            self._is_name &= not ip_address(origin.host)

    @property
    def servers(self) -> list[Address]:
        """Those of the family in use, whether or not they have failed."""
        if self._origin.scheme == "unix":
            return [(socket.AF_UNIX, self._origin.host)]
        return [one for one in self._all if one[0] == (self.in_turn or self._all)[0][0]]

    def pass_turn(self) -> None:
        self.in_turn.append(self.in_turn.pop(0))

    async def to_dial(self) -> list[Address]:
        """In the order in which to try them. Raises OSError."""
        if self._origin.scheme == "unix":
            return self.servers
        if not self._all or (self._is_name and monotonic() > self._found_at + DIAL_SECONDS):
            await asyncio.shield(self._look_up_soon())
        found = list(dict.fromkeys([*self.in_turn, *self._all]))
        if self.in_turn:
            self.pass_turn()
        return found

    def note_dial(self, address: Address, *, has_failed: bool) -> None:
        if has_failed:
            self._failed[address] = monotonic()
            self._choose()
        elif self._failed.pop(address, None):
            self._choose()

    def follow(self, now: float) -> None:
        if self._is_name and now > self._asked_at + POOL_SECONDS:
            self._look_up_soon()

    def _look_up_soon(self) -> asyncio.Task[None]:
        """One at a time for each backend, so that one cell's slow DNS cannot take every resolver thread."""
        if self._lookup is None:
            self._asked_at, self._lookup = monotonic(), asyncio.create_task(self._look_up())
            self._lookup.add_done_callback(lambda done: done.cancelled() or done.exception())  # Nobody may wait.
        return self._lookup

    async def _look_up(self) -> None:
        loop, origin = asyncio.get_running_loop(), self._origin
        try:
            found = await loop.getaddrinfo(origin.host, origin.port, type=socket.SOCK_STREAM)
        finally:
            self._lookup = None
        old, self._all, self._found_at = self._all, list({(one[0], one[4]): 0 for one in found}), monotonic()
        self.generation += not set(old).issubset(self._all)
        self._choose()

    def _choose(self) -> None:
        """An address of another family is most likely the same server, and is only a fallback."""
        self._failed = {one: at for one, at in self._failed.items() if monotonic() < at + FAILED_SECONDS}
        sound = [one for one in self._all if one not in self._failed]
        family = next((one[0] for one in (*self.in_turn, *sound) if one in sound), None)
        chosen = [one for one in sound if one[0] == family]
        if set(chosen) != set(self.in_turn):
            self.in_turn = chosen
