"""A backend's reply head: what it says, and where its body ends."""

import re
import time
from email.utils import formatdate
from functools import lru_cache

from httptools import HttpResponseParser

from gateway.http import fields
from gateway.http.body import CHUNKED, UNTIL_CLOSE
from gateway.http.errors import Malformed
from gateway.http.fields import FOLD, NOTED_IN_REPLY
from gateway.http.head import HeadReader
from gateway.http.request import Limits, RequestHead
from gateway.http.scanner import scan_reply

_MAX_INTERIM = 32  # 1xx replies in a row, unless the caller sets the count back.
_TIMEOUT = re.compile(rb'timeout *= *"?([0-9]{1,9})"?')
_has_control = re.compile(rb"[\0-\x08\n-\x1f\x7f]").search  # llhttp lets these into a reason phrase.


class ResponseHead:
    def __init__(self, status: int, lines: list[bytes], length: int, keep_alive: bool) -> None:
        self.status = status
        self.lines = lines  # The status line, then the end-to-end fields.
        self.length = length  # Of the body that follows, or negative where that is not known.
        self.keep_alive = keep_alive
        self.idle_seconds = -1  # After which the backend says that it will close the connection.
        self.has_request_id = False
        self.cost = b""  # Every X-Cell-Cost value, each after a comma.


class ResponseReader:
    """Reads the reply heads of one connection."""

    def __init__(self, limits: Limits) -> None:
        self._heads = HeadReader(HttpResponseParser, limits.max_head)
        self._max_head = limits.max_head
        self._max_lines = limits.max_fields + 1
        self.interim = 0

    def feed(self, data: bytes, method: bytes) -> tuple[ResponseHead, bytes] | None:
        """The final head and the bytes after it, or None while it is incomplete. Raises Malformed."""
        if self._heads.is_between_heads and not self.interim and (scanned := scan_reply(data, self._max_head)):
            status, lines, length, end = scanned
            if len(lines) < self._max_lines and status != 204:
                length = 0 if status == 304 or method == b"HEAD" else length
                return ResponseHead(status, lines, length, True), data[end:]
        return self.parse(data, method)

    def parse(self, data: bytes, method: bytes) -> tuple[ResponseHead, bytes] | None:
        """The same, for a head of any shape."""
        while True:
            if not data or (found := self._heads.read(data)) is None:
                return None
            lines, data = found
            start = lines[0]
            version = start[:9]
            if version != b"HTTP/1.1 " and version != b"HTTP/1.0 ":
                raise Malformed("the reply is not HTTP/1.1 or HTTP/1.0")
            status = int(start[9:12])
            if status >= 200 or status == 101:
                break
            self.interim += 1
            if status < 100 or self.interim > _MAX_INTERIM:
                raise Malformed("the reply has no final status")
        if len(lines) > self._max_lines or (start != b"HTTP/1.1 200 OK" and _has_control(start)):
            raise Malformed("the reply has too many header fields, or a control character in its status line")

        self.interim = 0
        keep_alive = version == b"HTTP/1.1 "
        # RFC 9112 §4: the space after the code is there even with no reason phrase.
        kept = [start if keep_alive and len(start) > 12 else b"HTTP/1.1 %d %b" % (status, start[13:])]
        head = ResponseHead(status, kept, UNTIL_CLOSE, keep_alive)
        hop: dict[bytes, list[bytes]] | None = None
        for line in lines[1:]:
            name, _, value = line.partition(b":")
            key = name.translate(FOLD)
            if key not in NOTED_IN_REPLY:
                kept.append(line)
            elif line == b"Connection: keep-alive" and keep_alive:
                continue  # Common, and says nothing new.
            elif key == b"x-cell-cost":
                head.cost += b"," + value
            elif key != name.lower():
                kept.append(line)
            elif key == b"content-length":
                value = value.strip()
                if value[0] == 48 and value != b"0":
                    value, line = fields.plain_length(value)
                head.length = int(value)
                kept.append(line)
            elif key == b"x-request-id":
                head.has_request_id = True
                kept.append(line)
            else:
                hop = hop or {}
                hop.setdefault(key, []).extend(fields.options(value))
        if hop is not None or status == 101:
            _apply_hop_fields(head, hop or {})
        # RFC 9112 §6.3: these have no body, whatever their fields say.
        if status == 204 or status == 304 or method == b"HEAD":
            head.length = 0
            if status == 204:
                _drop_length(head)
        elif head.length == UNTIL_CLOSE:
            head.keep_alive = False
        return head, data


def _drop_length(head: ResponseHead) -> None:
    """RFC 9110 §8.6 forbids it in a 101 or 204. A client that believed it would eat into what follows."""
    head.lines = fields.without(head.lines, (b"content-length",))


def _apply_hop_fields(head: ResponseHead, hop: dict[bytes, list[bytes]]) -> None:
    if (codings := hop.get(b"transfer-encoding")) is not None:
        if codings != [b"chunked"] or head.length != UNTIL_CLOSE:
            raise Malformed("the reply's Transfer-Encoding is not 'chunked' alone")
        if not head.keep_alive:  # So far, that says only which version it is. RFC 9112 §6.1
            raise Malformed("the reply is HTTP/1.0, which has no Transfer-Encoding")
        head.length = CHUNKED
    for option in hop.get(b"keep-alive", ()):
        if timeout := _TIMEOUT.fullmatch(option):
            head.idle_seconds = int(timeout[1])
    if (connection := hop.get(b"connection")) is not None:
        head.keep_alive = b"close" not in connection and (head.keep_alive or b"keep-alive" in connection)
        head.lines[1:] = fields.without_nominated(head.lines[1:], connection)
        head.has_request_id &= b"x-request-id" not in connection
    if head.status == 101:
        if hop.get(b"upgrade") != [b"websocket"]:
            raise Malformed("the reply switches to a protocol other than WebSocket")
        _drop_length(head)
        head.length = UNTIL_CLOSE


@lru_cache(maxsize=1)
def _date(second: int) -> bytes:
    return formatdate(second, usegmt=True).encode()


def local_fields(status: int, length: int) -> bytes:
    """For a reply of the gateway's own."""
    date = b"Date: %b\r\n" % _date(int(time.time()))
    return date if status == 204 else b"%bContent-Length: %d\r\n" % (date, length)  # RFC 9110 §8.6


def framing_fields(request: RequestHead, status: int, length: int, keep_alive: bool) -> bytes:
    """How a reply is framed for the client. HTTP/1.0 has no chunks, so there a reply of unknown length closes."""
    if status == 101:
        return b"Connection: Upgrade\r\nUpgrade: websocket\r\n"
    if request.is_http10:
        return b"Connection: keep-alive\r\n" if keep_alive else b"Connection: close\r\n"
    framing = b"Transfer-Encoding: chunked\r\n" if length < 0 else b""
    return framing if keep_alive else framing + b"Connection: close\r\n"
