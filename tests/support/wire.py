"""One end of a connection: it sends literal bytes, and h11 judges what comes back."""

import json
import socket
import ssl
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, Self

import h11

from tests.support.waiting import PATIENCE

Fields = list[tuple[str, str]]

_SCRATCH_CONTEXT = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


class Cut(AssertionError):
    """The connection ended before the message did."""


@dataclass(kw_only=True)
class Message:
    headers: Fields
    body: bytes = b""
    trailers: Fields = field(default_factory=list)

    def all(self, name: str) -> list[str]:
        return [value for key, value in self.headers if key.lower() == name.lower()]

    def header(self, name: str) -> str | None:
        """The value of a field that may appear at most once."""
        values = self.all(name)
        assert len(values) <= 1, f"{name} is repeated: {values}"
        return values[0] if values else None

    @property
    def names(self) -> set[str]:
        return {name.lower() for name, _ in self.headers}

    def json(self) -> Any:
        return json.loads(self.body)


def fields_of(event: h11.Request | h11.Response | h11.InformationalResponse | h11.EndOfMessage) -> Fields:
    return [(name.decode(), value.decode("latin-1")) for name, value in event.headers.raw_items()]


def chunk(data: bytes) -> bytes:
    """One chunk of a chunked body. An empty one ends it."""
    return b"%x\r\n%b\r\n" % (len(data), data)


def _clear_openssl_errors() -> None:
    """From Python 3.13, a failed write stays in the thread's error queue, and fails its next read of any socket.

    That is CPython's gh-148594. `ssl` empties the queue when it reports an error of its own.
    """
    with suppress(ssl.SSLError):
        _SCRATCH_CONTEXT.set_ciphers("no such cipher")


class Wire:
    def __init__(self, sock: socket.socket) -> None:
        sock.settimeout(PATIENCE)
        self.socket = sock
        self.received = bytearray()  # Every byte read, while `recording`.
        self.recording = True
        self._unread = b""
        self._judge: h11.Connection | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def send(self, data: bytes) -> None:
        self.socket.sendall(data)

    def send_until_blocked(self, data: bytes, limit: int) -> int:
        """Repeat `data` until the peer stops taking it, or up to `limit` bytes. Returns how many it took."""
        sent = 0
        with self._patience(0.5), suppress(TimeoutError):
            while sent < limit:
                sent += self.socket.send(data[sent % len(data) :])
        return sent

    def read(self, count: int) -> bytes:
        """Exactly this many raw bytes."""
        data = bytearray()
        while len(data) < count:
            if not (piece := self._next_bytes()):
                raise Cut(f"closed after {len(data)} of {count} bytes")
            data += piece
        self._unread = bytes(data[count:])
        return bytes(data[:count])

    def read_until_closed(self) -> bytes:
        """The raw bytes that are left, up to a close or a reset."""
        data = bytearray()
        with suppress(Cut):
            while piece := self._next_bytes():
                data += piece
        return bytes(data)

    def is_closed(self) -> bool:
        """Wait for the peer to close. False if it sends anything first."""
        return self.read_until_closed() == b""

    def is_quiet(self, seconds: float = 0.2) -> bool:
        """Whether the connection stays open, and nothing arrives, for this long."""
        try:
            with self._patience(seconds), suppress(Cut):
                self._unread = self._next_bytes()
        except TimeoutError:
            return True
        return False

    def read_body(self, count: int) -> bytes:
        """At least this many bytes of the current message's body, without waiting for its end."""
        data = bytearray()
        while len(data) < count:
            event = self._next_event()
            assert isinstance(event, h11.Data), f"the body ended after {len(data)} of {count} bytes"
            data += event.data
        return bytes(data)

    def pieces(self, message: Message) -> Iterator[bytes]:
        """The rest of the current message's body, as it arrives."""
        while isinstance(event := self._next_event(), h11.Data):
            yield bytes(event.data)
        message.trailers = fields_of(event)
        self._end_message()

    def finish(self, message: Message) -> bytes:
        message.body = b"".join(self.pieces(message))
        return message.body

    def close(self) -> None:
        """Close the socket. Under TLS this sends no close_notify."""
        with suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)  # Wakes a thread that is reading.
        self.socket.close()

    def close_cleanly(self) -> None:
        if isinstance(self.socket, ssl.SSLSocket):
            with suppress(OSError):
                self.socket.unwrap()
        self.close()

    def reset(self) -> None:
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.socket.close()

    def _begin_message(self, role: type) -> h11.Connection:
        self._judge = h11.Connection(role, max_incomplete_event_size=2**21)
        return self._judge

    def _end_message(self) -> None:
        self._unread = self._judge.trailing_data[0] + self._unread

    def _next_event(self) -> Any:
        ended = False
        try:
            while (event := self._judge.next_event()) is h11.NEED_DATA:
                data = self._next_bytes()
                ended = not data
                self._judge.receive_data(data)
        except h11.RemoteProtocolError as error:
            if ended:
                raise Cut(str(error)) from None
            raise
        if isinstance(event, h11.ConnectionClosed):
            raise Cut("closed with no message")
        return event

    def _next_bytes(self) -> bytes:
        if self._unread:
            data, self._unread = self._unread, b""
            return data
        if isinstance(self.socket, ssl.SSLSocket):
            _clear_openssl_errors()
        try:
            data = self.socket.recv(2**18)
        except (ConnectionError, ssl.SSLError) as error:
            raise Cut(repr(error)) from None
        if self.recording:
            self.received += data
        return data

    @contextmanager
    def _patience(self, seconds: float) -> Iterator[None]:
        self.socket.settimeout(seconds)
        try:
            yield
        finally:
            self.socket.settimeout(PATIENCE)
