"""Find where a head ends and have llhttp check its syntax.

llhttp sees one head at a time and never a body. It cannot pause, be told of a HEAD request or an end of input, or
say where a message ended, so the framing of bodies is in `body`, and no parser state crosses messages. It knows only a
fixed list of methods, and only ASCII targets, so a request line is checked here, and llhttp is shown a stand-in.
"""

import re
from typing import TypeAlias

from httptools import HttpParserError, HttpParserUpgrade, HttpRequestParser, HttpResponseParser

from gateway.http.errors import Malformed, TooLarge

Parser: TypeAlias = HttpRequestParser | HttpResponseParser

# Backends differ on whether "get" is GET, so a method is in capitals, as in nginx.
_REQUEST_LINE = re.compile(rb"[A-Z][A-Z_-]{0,31} [!-~\x80-\xff]++ ")
_START_OF_LINE = re.compile(rb"[A-Z][A-Z_-]{0,31}(?: |\Z)")
_has_control = re.compile(rb"[\0-\x0c\x0e-\x1f\x7f]").search


def _with_stand_in(head: bytes) -> bytes:
    if (match := _REQUEST_LINE.match(head)) is None:
        raise Malformed("the request line must be a method in capitals, a target and a version")
    return b"PUT / " + head[match.end() :]


def _check(parser: Parser, data: bytes) -> None:
    try:
        parser.feed_data(data)
    except HttpParserUpgrade:
        pass
    except HttpParserError as error:
        raise Malformed(str(error)) from None


class HeadReader:
    """Collects the bytes of one head after another."""

    def __init__(self, kind: type[Parser], limit: int) -> None:
        self.has_just_started = False  # The last read brought the first bytes of a head, but not all of it.
        self.is_between_heads = True
        self._kind = kind
        self._is_request = self._awaits_line = kind is HttpRequestParser
        self._limit = limit
        self._partial = bytearray()
        self._parser: Parser | None = None

    @property
    def started(self) -> bool:
        return bool(self._partial)

    def read(self, data: bytes) -> tuple[list[bytes], bytes] | None:
        """The start line and field lines, and the bytes after the head; or None while it is incomplete."""
        if self._parser is None:
            end = data.find(b"\r\n\r\n") + 4
            if 3 < end <= self._limit and data[0] > 13:
                head = data[:end]
                _check(self._kind(None), _with_stand_in(head) if self._is_request else head)
                lines = head.splitlines()
                del lines[-1]
                return lines, data[end:]
            self._parser, self.is_between_heads = self._kind(None), False
        return self._read_piece(data, self._parser)

    def _read_piece(self, data: bytes, parser: Parser) -> tuple[list[bytes], bytes] | None:
        partial, seen = self._partial, len(self._partial)
        partial += data if seen else data.lstrip(b"\r\n")  # RFC 9112 §2.2: empty lines may come first.
        self.has_just_started = bool(partial) and not seen
        end = partial.find(b"\r\n\r\n", max(0, seen - 3)) + 4
        complete = end > 3
        if (end if complete else len(partial)) > self._limit:
            raise TooLarge(partial)
        piece = bytes(partial[seen : end if complete else None])
        if self._awaits_line and b"\n" in piece:
            self._awaits_line, piece = False, _with_stand_in(bytes(partial[:seen]) + piece)
        if not self._awaits_line:
            _check(parser, piece)
        elif piece and (_has_control(piece) or not _START_OF_LINE.match(partial)):
            raise Malformed("this is not a request line")
        if not complete:
            return None
        self._awaits_line = self._is_request
        self._partial, self._parser, self.is_between_heads = bytearray(), None, True
        return bytes(partial[:end]).splitlines()[:-1], bytes(partial[end:])
