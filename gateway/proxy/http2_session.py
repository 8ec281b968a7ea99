"""Runs an HTTP/2 codec on a transport, for a client's connection or a backend's."""

import asyncio
from abc import ABC, abstractmethod
from math import inf
from time import monotonic
from typing import Final

from gateway.http.http2_codec import Codec, Driver, Stream
from gateway.http.request import Limits
from gateway.proxy.progress import progress_of
from gateway.proxy.write_batch import WriteBatch

# A few bytes can stand for a whole request, so one read may be far more work than one turn of the loop should do.
TURN_SECONDS: Final = 0.002
_SLICE_BYTES: Final = 16 * 1024


class SessionOwner(ABC):
    @abstractmethod
    def on_request(self, stream: Stream) -> None: ...

    @abstractmethod
    def on_flushed(self) -> None:
        """The connection may have closed, or have fewer streams."""

    @abstractmethod
    def on_lost(self) -> None: ...


class Http2Session(Driver):
    transport: asyncio.Transport  # Once it has started.

    def __init__(self, owner: SessionOwner, limits: Limits, writes: WriteBatch, accepts: int) -> None:
        self.codec = Codec(self, limits, accepts)
        self._owner: SessionOwner | None = owner
        self._writes = writes
        self._is_server = accepts > 0
        self._backlog = b""  # Received, and not yet read.
        self._is_congested = self._is_reading_paused = self._is_lost = self._is_gone = False
        self._has_started = self._is_flush_due = self._is_work_due = False

    def start(self, transport: asyncio.Transport) -> None:
        self.transport, self._has_started = transport, True
        self._work_soon()

    # What the transport tells us.

    def connection_made(self, transport: asyncio.BaseTransport) -> None: ...

    def data_received(self, data: bytes) -> None:
        self._backlog += data
        if self._is_work_due:
            self._set_reading()
        elif self._has_started:
            self._work()

    def eof_received(self) -> None:
        self._end_input()

    def connection_lost(self, exc: Exception | None) -> None:
        self._end_input()
        self._is_gone = True
        if self._owner is not None:
            self._owner.on_lost()

    def pause_writing(self) -> None:
        self._is_congested = True

    def resume_writing(self) -> None:
        self._is_congested = False
        self.flush_soon()

    def _end_input(self) -> None:
        """A backend's last replies are still read, but not the last requests of a client that has gone."""
        self._is_lost = self.codec.is_ending = True
        if self._is_server:
            self._backlog = b""
        self._work_soon()

    # Reading.

    def _work_soon(self) -> None:
        if not self._is_work_due and self._has_started:
            self._is_work_due = True
            asyncio.get_running_loop().call_soon(self._work)

    def _work(self) -> None:
        self._is_work_due = False
        codec, stop = self.codec, monotonic() + TURN_SECONDS
        if self._backlog and not codec.changed:
            self._feed(stop)
        if self._is_lost and not self._backlog:
            codec.close("")
        try:
            while codec.changed:
                stream = codec.changed.popleft()
                stream.is_changed = False
                if stream.on_change is not None:
                    stream.on_change()
                elif not stream.is_released and self._owner is not None:
                    self._owner.on_request(stream)
                if monotonic() > stop:
                    break
        finally:
            if self._backlog or codec.changed:
                self._work_soon()
            self._set_reading()
            self.flush_soon()

    def _feed(self, stop: float) -> None:
        data, at = self._backlog, 0
        while at < len(data) and (not at or monotonic() < stop):
            self.codec.receive(data[at : at + _SLICE_BYTES])
            at += _SLICE_BYTES
        self._backlog = data[at:]

    def _set_reading(self) -> None:
        if bool(self._backlog) != self._is_reading_paused and not self.transport.is_closing():
            self._is_reading_paused = not self._is_reading_paused
            if self._is_reading_paused:
                self.transport.pause_reading()
            else:
                self.transport.resume_reading()

    # Writing.

    def flush_soon(self) -> None:
        if not self._is_flush_due:
            self._is_flush_due = True
            self._writes.add(self)

    def flush(self) -> None:
        """While the transport is full, bodies stay in their streams' queues, where each is bounded."""
        self._is_flush_due = False
        codec = self.codec
        may_write = not self._is_lost and not self.transport.is_closing()
        if may_write and (not self._is_congested or codec.is_closed) and (data := codec.to_send()):
            self.transport.write(data)
        if codec.changed:
            self._work_soon()
        if self._owner is not None:
            self._owner.on_flushed()
        if self._is_gone and codec.is_closed:  # The garbage collector comes too seldom to be left these cycles.
            self._owner, codec.driver = None, Driver()

    def progress(self, stream: Stream) -> float:
        """Seconds since the peer last took some of this stream. What it takes of the others does not count."""
        if not stream.moved_at:
            return inf
        age = monotonic() - stream.moved_at
        return min(age, progress_of(self.transport).age) if stream.queued and self._is_congested else age
