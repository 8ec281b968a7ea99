"""HTTP/2's frames, flow control and limits (RFC 9113), for either end of a connection. Only this file knows ngh2.

What arrives is gathered on its `Stream`, whose reader is told afterwards. So a message that came whole is read whole,
and a request that was reset at once is never begun.
"""

import struct
from collections import deque
from collections.abc import Callable, Sequence
from time import monotonic
from typing import Any, Final

from gateway.http.request import Limits

try:
    import ngh2
except ImportError:
    IS_INSTALLED = False
else:
    IS_INSTALLED = True

Fields = Sequence[tuple[bytes, bytes]]

MISSING: Final = "HTTP/2 needs the package ngh2, which is not installed; `pip install 'cellgate[http2]'` builds it"
PREFACE: Final = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"

NO_ERROR: Final = 0  # RFC 9113 §7
PROTOCOL_ERROR: Final = 1
INTERNAL_ERROR: Final = 2
REFUSED_STREAM: Final = 7
CANCEL: Final = 8
ENHANCE_YOUR_CALM: Final = 11
CONNECTION_LOST: Final = -1

MAX_STREAMS: Final = 128
MAX_BALANCER_STREAMS: Final = 1024  # So that one cell's waiting requests leave room for the others'.
MAX_QUEUED: Final = 64 * 1024  # Of one stream's body, before its sender is told to wait.
WIDE_WINDOW: Final = 1024 * 1024  # The default of 64 KiB would hold an upload to 1 MB/s over 50 ms.
MAX_WIDE_STREAMS: Final = 8
MAX_RESETS: Final = 1000  # At once, and then so many a second. Past that the peer is sent GOAWAY.
RESETS_PER_SECOND: Final = 100
MAX_EMPTY_FRAMES: Final = 1000  # Likewise. Each frame with content earns more, since gRPC answers those with pings.
EMPTY_FRAMES_PER_SECOND: Final = 100
_EARNED: Final = 4
_FRAME_BYTES: Final = 16 * 1024
_MAX_WAIT_FOR_TURN: Final = 0.05  # Seconds.

# The usual events. Compiled code finds these with no lookup.
_REQUEST: Final[object] = IS_INSTALLED and ngh2.RequestReceived
_REPLY: Final[object] = IS_INSTALLED and ngh2.ResponseReceived
_DATA: Final[object] = IS_INSTALLED and ngh2.DataReceived
_CLOSED: Final[object] = IS_INSTALLED and ngh2.StreamClosed


class Driver:
    """Moves a codec's bytes, and calls the readers of its changed streams, but none from within these calls.

    This one does nothing, as suits a connection that has gone.
    """

    def flush(self) -> None: ...

    def flush_soon(self) -> None: ...


class Stream:
    """Whatever is sent on one that has closed is dropped."""

    def __init__(self, codec: "Codec", stream_id: int) -> None:
        self.id = stream_id
        self.on_change: Callable[[], None] | None = None
        self.is_changed = False
        self.head: Fields | None = None  # Until its reader takes it.
        self.has_interim = False
        self.unread = bytearray()
        self.trailers: Fields = ()
        self.is_ended = False  # The peer's message is whole.
        self.is_open = True
        self.error = NO_ERROR  # With which it closed.
        self.is_released = False
        self.is_congested = False
        self.queued = 0
        self.moved_at = 0.0  # When some of its queue last went out, or began to wait.
        self._codec = codec
        self._taken = 0

    def touch(self) -> None:
        """Have its reader called."""
        if not self.is_changed and not self.is_released:
            self.is_changed = True
            self._codec.changed.append(self)

    def read(self) -> bytes:
        """The body so far. The peer may then send as much again."""
        if not self.unread:
            return b""
        content, self.unread = bytes(self.unread), bytearray()
        self._codec.acknowledge(self.id, len(content))
        return content

    def widen(self, taken: int) -> None:
        """For a long body that is being passed on. Only a few streams have a wide window at one time."""
        codec = self._codec
        self._taken += taken
        is_long = self._taken >= _FRAME_BYTES and self.is_open and not self.is_ended
        if is_long and len(codec.wide) < MAX_WIDE_STREAMS and self not in codec.wide:
            codec.wide.add(self)
            codec.engine.set_local_window_size(WIDE_WINDOW, stream_id=self.id)

    def send_interim(self, status: bytes) -> None:
        if self.is_open:
            self._codec.engine.send_informational_response(self.id, [(b":status", status)])
            self._codec.driver.flush_soon()

    def send_reply(self, head: Fields, is_last: bool) -> None:
        if self.is_open:
            self._codec.engine.send_response(self.id, head, end_stream=is_last)
            self._codec.driver.flush_soon()

    def send(self, content: bytes, is_last: bool, trailers: Fields = ()) -> None:
        codec = self._codec
        if not self.is_open:
            return
        codec.engine.send_data(self.id, content, end_stream=is_last and not trailers)
        if is_last and trailers:
            codec.engine.send_trailers(self.id, trailers)
        codec.note_sending(self, len(content))
        if self.queued > MAX_QUEUED:
            codec.driver.flush()
            self.is_congested = self.queued > MAX_QUEUED and self.is_open

    def reset(self, error: int) -> None:
        if self.is_open:
            self._codec.engine.reset_stream(self.id, error)
            self._codec.forget(self, error)
            self._codec.driver.flush_soon()

    def release(self) -> None:
        """Its reader has gone. What is queued still goes out, and the peer is then told to stop (RFC 9113 §8.1)."""
        self.on_change, self.head, self.is_released = None, None, True
        self.read()
        if self.is_open:
            self._codec.note_sending(self, 0)


class Codec:
    def __init__(self, driver: Driver, limits: Limits, accepts: int) -> None:
        """`accepts` is how many streams the peer may open, which is none if we are the client."""
        is_server = accepts > 0
        self.driver = driver
        self.streams: dict[int, Stream] = {}  # The open ones.
        self.changed: deque[Stream] = deque()
        self.sending: dict[Stream, None] = {}
        self.wide: set[Stream] = set()
        self.peer_streams = -1  # How many the peer takes at once, once it has said.
        self.sent_id = 0  # No later request of ours has left.
        self.used_at = monotonic()  # When a request last ended.
        self.is_ending = False  # It will take no new stream.
        self.is_replaced = False  # The peer has said GOAWAY with no error, after taking some streams.
        self.is_closed = False
        self.fault = ""  # Why it closed, if that was not by agreement.
        self._is_server = is_server
        self._last_id = 0
        self._has_said_goaway = False
        self._last_words = b""
        self._allowance, self._allowance_at = float(MAX_EMPTY_FRAMES), monotonic()
        # ngh2 ends the whole connection for a long header list, so its bound lies well above the one that gets 431.
        most_fields = max(1024, 2 * limits.max_fields)
        most_bytes = 2 * limits.max_head + 32 * 1024
        config = ngh2.Configuration(
            auto_window_update=False,
            max_inbound_header_count=most_fields,
            max_inbound_header_list_size=most_bytes,
            max_send_header_block_length=2 * most_bytes,
            max_continuations=most_bytes // _FRAME_BYTES + 1,
            stream_reset_rate_limit=(MAX_RESETS, RESETS_PER_SECOND),
            glitch_rate_limit=(MAX_EMPTY_FRAMES, EMPTY_FRAMES_PER_SECOND),
        )
        self.engine = ngh2.Connection(ngh2.Role.SERVER if is_server else ngh2.Role.CLIENT, config)
        ours = {ngh2.Setting.MAX_CONCURRENT_STREAMS: accepts} if is_server else {ngh2.Setting.ENABLE_PUSH: 0}
        self.engine.initiate_connection(ours)
        # The streams' own windows bound what is held. So those that are not read cannot use up the connection's.
        self.engine.set_local_window_size(2**31 - 1)

    # Receiving.

    def receive(self, data: bytes) -> None:
        if self.is_closed:
            return
        try:
            self.engine.receive_data(data)
        except (ngh2.NGH2Error, ValueError) as error:
            self._fail(ENHANCE_YOUR_CALM if isinstance(error, ngh2.DenialOfServiceError) else PROTOCOL_ERROR, error)
        else:
            self._take_events()

    def _take_events(self) -> None:
        events: list[Any] = self.engine.events()
        was_open = not self.is_closed
        # The engine has run ahead of its events, and takes no call once it has closed.
        self.is_closed |= bool(events) and type(events[-1]) is ngh2.ConnectionClosed
        for event in events:
            kind = type(event)
            if kind is _REQUEST:
                self._last_id = event.stream_id
                self.streams[self._last_id] = Stream(self, self._last_id)
                self._on_head(event)
            elif kind is _CLOSED:
                if (stream := self.streams.get(event.stream_id)) is not None:
                    self.forget(stream, event.error_code)
            elif kind is _DATA:
                self._on_data(event.stream_id, event.data, event.end_stream)
            elif kind is _REPLY:
                self._on_head(event)
            elif kind is not ngh2.WindowUpdated and kind is not ngh2.StreamReset:
                self._on_other(event)
        if self._allowance < 0 and was_open:
            self._check_allowance()

    def _on_head(self, event: Any) -> None:
        if (stream := self.streams.get(event.stream_id)) is not None:
            stream.head, stream.is_ended = event.headers, event.end_stream
            stream.touch()
            self._earn(1)

    def _on_data(self, stream_id: int, content: bytes, is_last: bool) -> None:
        if content:
            self._earn(1)
        elif not is_last:
            self._allowance -= 1
            return
        if (stream := self.streams.get(stream_id)) is None or stream.is_released:
            self.acknowledge(stream_id, len(content))
        else:
            stream.unread += content
            stream.is_ended = is_last
            stream.touch()

    def _on_other(self, event: Any) -> None:
        kind = type(event)
        if kind is ngh2.TrailersReceived:
            if (stream := self.streams.get(event.stream_id)) is not None:
                stream.trailers, stream.is_ended = () if self._is_server else event.headers, True
                stream.touch()
            return
        self._allowance -= 1
        if kind is ngh2.InformationalResponseReceived:
            if (stream := self.streams.get(event.stream_id)) is not None:
                stream.has_interim = True
                stream.touch()
        elif kind is ngh2.SettingsReceived:
            self.peer_streams = min(MAX_STREAMS, self.engine.remote_settings[ngh2.Setting.MAX_CONCURRENT_STREAMS])
        elif kind is ngh2.GoAwayReceived:
            self.is_ending = True
            self.is_replaced = event.error_code == NO_ERROR and event.last_stream_id > 0
        elif kind is ngh2.ConnectionClosed:
            self.close(f"it ended with HTTP/2 error {event.error_code}" if event.error_code else "")

    def _earn(self, frames: int) -> None:
        if self._allowance < MAX_EMPTY_FRAMES:
            self._allowance = min(float(MAX_EMPTY_FRAMES), self._allowance + _EARNED * frames)

    def _check_allowance(self) -> None:
        now = monotonic()
        self._allowance += min(float(MAX_EMPTY_FRAMES), (now - self._allowance_at) * EMPTY_FRAMES_PER_SECOND)
        self._allowance_at = now
        if self._allowance < 0:
            self._fail(ENHANCE_YOUR_CALM, "too many frames carried nothing")

    def acknowledge(self, stream_id: int, size: int) -> None:
        if not self.is_closed:
            self.engine.acknowledge_received_data(size, stream_id)
            self.driver.flush_soon()

    # Sending.

    def has_room(self) -> bool:
        return len(self.streams) < self.peer_streams and not self.is_ending

    def request(self, head: Fields, is_last: bool) -> Stream | None:
        """None if the connection takes no more."""
        if self.is_ending:
            return None
        try:
            self._last_id = self.engine.send_request(head, end_stream=is_last)
        except ngh2.NGH2Error:
            self.is_ending = True
            return None
        self.streams[self._last_id] = stream = Stream(self, self._last_id)
        self.driver.flush_soon()
        return stream

    def note_sending(self, stream: Stream, size: int) -> None:
        if not stream.queued:
            stream.moved_at = monotonic()
        stream.queued += size
        self.sending[stream] = None
        self._earn(1 + size // _FRAME_BYTES)
        self.driver.flush_soon()

    def to_send(self) -> bytes:
        """Whole frames: all that the peer's windows allow."""
        if self.is_closed:
            data, self._last_words = self._last_words, b""
            return data
        try:
            data = self.engine.data_to_send()
        except ngh2.NGH2Error as error:
            self._fail(INTERNAL_ERROR, error)
            return self.to_send()
        self.sent_id = self._last_id
        self._take_events()
        if self.sending:
            self._review_queues(monotonic())
        return data

    def _review_queues(self, now: float) -> None:
        has_window = self.engine.remote_window_size > 0
        for stream in list(self.sending):
            if (queued := self.engine.queued_body_size(stream.id)) < stream.queued:
                stream.queued, stream.moved_at = queued, now
            if queued:
                continue
            if stream.is_released:  # With no window, the frame that ends the message may still be waiting.
                if has_window and self.engine.stream_remote_window_size(stream.id) > 0:
                    stream.reset(NO_ERROR)
            elif has_window or now - stream.moved_at > _MAX_WAIT_FOR_TURN:
                # nghttp2 serves the oldest stream first, so refilling that one at once would starve the others.
                del self.sending[stream]
                if stream.is_congested:
                    stream.is_congested = False
                    stream.touch()

    # Ending.

    def forget(self, stream: Stream, error: int) -> None:
        stream.is_open, stream.error, stream.is_congested = False, error, False
        del self.streams[stream.id]
        self.sending.pop(stream, None)
        self.wide.discard(stream)
        if stream.on_change is None:
            stream.release()
        stream.touch()

    def announce_end(self) -> None:
        """Ask a client to begin no more streams. Those that are on their way are still served (RFC 9113 §6.8)."""
        if not self.is_closed and not self._has_said_goaway:
            self.engine.send_shutdown_notice()
            self.driver.flush_soon()

    def go_away(self) -> None:
        """Take no more streams, and close once the open ones have."""
        if not self.is_closed and not self._has_said_goaway:
            self.is_ending = self._has_said_goaway = True
            self.engine.send_goaway()
            self.driver.flush_soon()

    def close(self, fault: str) -> None:
        self.is_closed = self.is_ending = True
        self.fault = self.fault or fault
        for stream in list(self.streams.values()):
            self.forget(stream, CONNECTION_LOST)

    def _fail(self, error: int, cause: object) -> None:
        """An engine that has failed writes nothing more, not even GOAWAY."""
        last_id = self._last_id if self._is_server else 0
        self._last_words = struct.pack("!HBBBIII", 0, 8, 7, 0, 0, last_id, error)
        self.close(str(cause))
