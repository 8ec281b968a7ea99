"""What a proxy must know of gRPC: its status, its deadline, and where its messages begin."""

import re
from math import inf
from typing import Final

from gateway.http import fields

CANCELLED: Final = 1
UNKNOWN: Final = 2
DEADLINE_EXCEEDED: Final = 4
_LAST_STATUS: Final = 16
# What a client makes of a reply that has no grpc-status.
_BY_HTTP_STATUS: Final = {400: 13, 401: 16, 403: 7, 404: 12, 429: 14, 502: 14, 503: 14, 504: 14}
_BY_RESET: Final = {-1: 14, 7: 14, 8: CANCELLED, 11: 8, 12: 7}  # And of an HTTP/2 error. The rest are INTERNAL.

_TIMEOUT: Final = re.compile(rb"([0-9]{1,8})([HMSmun])")
_UNITS: Final = {b"H": 3600.0, b"M": 60.0, b"S": 1.0, b"m": 1e-3, b"u": 1e-6, b"n": 1e-9}
_PREFIX_BYTES: Final = 5  # A flag, and the message's length.


def is_content_type(value: bytes) -> bool:
    """gRPC-Web is not gRPC: it has its status in the body, and passes as any other request does."""
    return value[:17].lower() in (b"application/grpc", b"application/grpc+", b"application/grpc;")


def seconds_of(timeout: bytes) -> float:
    match = _TIMEOUT.fullmatch(timeout) if timeout else None
    return int(match[1]) * _UNITS[match[2]] if match else inf


def with_timeout(lines: list[bytes], seconds: float) -> list[bytes]:
    value = b"%dm" % max(1, int(seconds * 1000)) if seconds < 99_999 else b"%dM" % min(99_999_999, int(seconds / 60))
    return [*fields.without(lines, (b"grpc-timeout",)), b"grpc-timeout: " + value]


def status_in(lines: list[bytes], otherwise: int) -> int:
    for value in fields.values(lines, b"grpc-status"):
        return int(value) if value.isdigit() and len(value) < 3 and int(value) <= _LAST_STATUS else UNKNOWN
    return otherwise


def status_for(http_status: int) -> int:
    return _BY_HTTP_STATUS.get(http_status, UNKNOWN)


def status_for_reset(error: int) -> int:
    return _BY_RESET.get(error, 13)


class MessageSizes:
    """Follows the body of one call."""

    def __init__(self) -> None:
        self._count = 0
        self._left = 0  # Of the current message.
        self._prefix = b""  # That the last piece cut short.

    def is_in_first(self) -> bool:
        return self._left > 0 and self._count == 1

    def largest_in(self, content: bytes) -> int:
        """The size that the largest of the messages which begin here says that it has."""
        if self._prefix:
            content = self._prefix + content
        largest, at, end = 0, self._left, len(content)
        while at + _PREFIX_BYTES <= end:
            size = content[at + 1] << 24 | content[at + 2] << 16 | content[at + 3] << 8 | content[at + 4]
            largest = max(largest, size)
            self._count += 1
            at += _PREFIX_BYTES + size
        self._left, self._prefix = max(0, at - end), content[at:]
        return largest
