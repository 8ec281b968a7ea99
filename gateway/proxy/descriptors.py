"""How many file descriptors requests may take. The last are kept for backends, the store, the admin port and files."""

import os
import resource
import socket
import sys
from time import monotonic

MAX_RESERVED = 1024
WARY_SECONDS = 60


def first_reserved(part: float = 1) -> int:
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return sys.maxsize if limit == resource.RLIM_INFINITY else limit - int(part * min(limit // 8, MAX_RESERVED))


def room_for_requests() -> int:
    """Each has two descriptors. The last third is for the cells that come while another has borrowed all the seats."""
    return first_reserved() // 3


class Reserve:
    """A new descriptor has the lowest free number, so a high one shows that all below it are taken."""

    def __init__(self) -> None:
        self._first = first_reserved()
        self._wary_until = 0.0

    def note(self, descriptor: int) -> bool:
        """Whether this new descriptor is one of the reserve."""
        if descriptor < self._first:
            return False
        self._wary_until = monotonic() + WARY_SECONDS
        return True

    def is_all_that_is_left(self, any_socket: socket.socket) -> bool:
        """This asks the kernel only for a while after the reserve was last reached."""
        if monotonic() >= self._wary_until:
            return False
        try:
            os.close(descriptor := os.dup(any_socket.fileno()))
        except OSError:
            descriptor = self._first
        return self.note(descriptor)
