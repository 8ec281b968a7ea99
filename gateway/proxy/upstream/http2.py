"""One HTTP/2 connection to a backend, and the requests on it. It belongs to one cell for life."""

import asyncio
from contextlib import suppress

from gateway.http import http2
from gateway.http.errors import Malformed
from gateway.http.http2_codec import CANCEL, CONNECTION_LOST, REFUSED_STREAM, Stream
from gateway.http.request import Limits, RequestHead
from gateway.proxy.http2_session import Http2Session, SessionOwner
from gateway.proxy.progress import progress_of
from gateway.proxy.stream import Retry, SharedConnection, UpstreamListener, UpstreamStream
from gateway.proxy.upstream.endpoint import Endpoint
from gateway.proxy.write_batch import WriteBatch

NOT_HTTP2 = 'it does not speak HTTP/2; turn that on there, or set upstream.protocol = "http1"'
_HUNG_UP = "it closed the connection at once; check that it speaks HTTP/2, and trusts the gateway's certificate"
_SILENCE_SECONDS = 5.0  # With data unacknowledged, after which a connection is given no new request.


class Http2Connection(SharedConnection):
    def __init__(self, endpoint: Endpoint, limits: Limits, writes: WriteBatch) -> None:
        self.endpoint = endpoint
        self.limits = limits
        self.address = None
        self.generation = 0
        self.greeted: asyncio.Future[None] = asyncio.get_running_loop().create_future()  # By the backend's SETTINGS.
        self.session = Http2Session(_Watcher(self), limits, writes, accepts=0)
        self.wire: asyncio.Transport | None = None  # The socket's own transport.

    def open_stream(self) -> UpstreamStream | None:
        return Http2Upstream(self) if self.session.codec.has_room() else None

    def is_current(self) -> bool:
        return self.endpoint.is_current and self.generation == self.endpoint.addresses.generation

    def is_idle_since(self, before: float) -> bool:
        return not self.session.codec.streams and self.session.codec.used_at < before

    def is_silent(self) -> bool:
        sent = progress_of(self.session.transport)
        return sent.has_more and sent.age > _SILENCE_SECONDS

    def retire(self) -> None:
        self.session.codec.is_ending = True
        self.review()

    def review(self) -> None:
        codec, wire = self.session.codec, self.wire
        if not self.greeted.done() and (codec.peer_streams >= 0 or codec.is_closed):
            self.greeted.set_result(None)
        if not codec.is_ending:
            return
        with suppress(ValueError):
            self.endpoint.shared.remove(self)
        if not codec.streams and wire is not None:
            self.wire = None
            codec.go_away()
            self.session.flush()
            if not wire.is_closing():
                self.session.transport.close()
            wire.abort()

    async def first_stream(self) -> UpstreamStream:
        """Waits for the backend's settings, which say how many streams it takes. Raises OSError."""
        await self.greeted
        codec = self.session.codec
        if (upstream := self.open_stream()) is not None:
            return upstream
        if codec.peer_streams >= 0:
            raise ConnectionError("it takes no streams on a new connection")
        raise ConnectionError(NOT_HTTP2) if codec.fault else ConnectionResetError(_HUNG_UP)


class _Watcher(SessionOwner):
    def __init__(self, connection: Http2Connection) -> None:
        self._connection = connection

    def on_request(self, stream: Stream) -> None:
        stream.reset(REFUSED_STREAM)

    def on_flushed(self) -> None:
        self._connection.review()

    def on_lost(self) -> None:
        self._connection.review()


class Http2Upstream(UpstreamStream):
    def __init__(self, connection: Http2Connection) -> None:
        self.listener = None
        self.origin = connection.endpoint.name
        self.is_congested = False
        self._connection = connection
        self._stream: Stream | None = None
        self._method = b""
        self._is_paused = self._has_reply = False

    def _on_change(self) -> None:
        stream, listener = self._stream, self.listener
        assert stream is not None and listener is not None
        if self.is_congested and not stream.is_congested and stream.is_open:
            self.is_congested = False
            listener.on_upstream_drained()
        if stream.has_interim:
            stream.has_interim = False
            listener.on_interim_reply()
        if not self._is_paused and (stream.head is not None or stream.unread or stream.is_ended):
            self._deliver(stream, listener)
        if not stream.is_open and not stream.is_ended and self.listener is listener:
            self._report_failure(stream, listener)

    def _deliver(self, stream: Stream, listener: UpstreamListener) -> None:
        received, stream.head, content = stream.head, None, stream.read()
        stream.widen(len(content))
        try:
            reply = None if received is None else http2.read_reply(received, self._method, self._connection.limits)
        except Malformed as error:
            listener.on_upstream_failed(str(error), Retry.UNSAFE)
            return
        if stream.trailers:
            listener.on_reply_trailers(http2.trailer_lines(stream.trailers))
        if reply is None:
            listener.on_reply_body(content, stream.is_ended)
        else:
            self._has_reply = True
            listener.on_reply_head(reply, content, stream.is_ended)

    def _report_failure(self, stream: Stream, listener: UpstreamListener) -> None:
        """Only a request that the backend cannot have acted on may be sent again (RFC 9113 §8.7)."""
        codec = self._connection.session.codec
        is_unprocessed = (stream.error == REFUSED_STREAM or stream.id > codec.sent_id) and not self._has_reply
        if stream.error == CONNECTION_LOST:
            cause = codec.fault or "it closed the connection before its reply was complete"
        elif stream.error == REFUSED_STREAM:
            cause = "it refused the request unread" + ", with GOAWAY" * codec.is_ending
        else:
            cause = f"the stream was reset with HTTP/2 error {stream.error}"
        retry = Retry.UNSAFE if not is_unprocessed else Retry.MOVED if codec.is_replaced else Retry.SAFE
        listener.on_upstream_failed(cause, retry, stream.error)

    # What the listener asks of us.

    def send_head(
        self, head: RequestHead, target: bytes, lines: list[bytes], ours: bytes, content: bytes, is_last: bool
    ) -> None:
        connection, listener = self._connection, self.listener
        assert listener is not None
        sent = http2.request_fields(head, b"https" if connection.endpoint.tls else b"http", target, lines, ours)
        self._method = head.method
        self._stream = stream = connection.session.codec.request(sent, is_last and not content)
        if stream is None:
            connection.review()
            listener.on_upstream_failed("its connection takes no more requests", Retry.SAFE)
            return
        stream.on_change = self._on_change
        if content:
            self.send_body(content, is_last)
        if not is_last and not self.is_congested:
            listener.on_upstream_drained()

    def send_body(self, content: bytes, is_last: bool) -> None:
        assert self._stream is not None and self.listener is not None
        self._stream.send(content, is_last)
        if self._stream.is_congested and not self.is_congested:
            self.is_congested = True
            self.listener.on_upstream_congested()

    def progress(self) -> float:
        assert self._stream is not None
        return self._connection.session.progress(self._stream)

    def pause(self) -> None:
        self._is_paused = True

    def resume(self) -> None:
        if self._is_paused and self._stream is not None:
            self._stream.touch()
            self._connection.session.flush_soon()
        self._is_paused = False

    def end(self, is_whole: bool, now: float) -> None:
        connection, stream, self._stream, self.listener = self._connection, self._stream, None, None
        connection.endpoint.busy -= 1
        connection.session.codec.used_at = now
        if stream is not None:
            stream.reset(CANCEL)
            stream.release()
        if not connection.is_current():
            connection.retire()

    def close(self) -> None:
        self._connection.retire()

    def certificate(self) -> object:
        return self._connection.session.transport.get_extra_info("peercert")
