"""One request on a client's HTTP/2 connection."""

from gateway.http import fields, http2
from gateway.http.client import Client
from gateway.http.http2_codec import INTERNAL_ERROR, Fields, Stream
from gateway.http.request import RequestHead
from gateway.http.response import ResponseHead, local_fields
from gateway.proxy.exchange import Exchange, Exchanges
from gateway.proxy.http2_session import Http2Session
from gateway.proxy.request import Request
from gateway.proxy.stream import DownstreamStream
from gateway.refusal import LocalReply, Refusal


class Http2Downstream(DownstreamStream):
    def __init__(self, session: Http2Session, stream: Stream, head: RequestHead, from_gateway: bool) -> None:
        self.is_congested = False
        self._session = session
        self._stream = stream
        self._head = head
        self._from_gateway = from_gateway
        self._exchange: Exchange | None = None
        self._left = head.length  # Of the request's body, or negative where that is not known.
        self._trailers: Fields = ()
        self._is_reading = not stream.is_ended
        self._is_paused = self._has_replied = False
        self._owes_continue = head.expects_continue

    def start(self, exchanges: Exchanges, client: Client, refusal: Refusal | None) -> None:
        request, stream = Request(self._head, client), self._stream
        self._exchange = exchange = Exchange(exchanges, self, request)
        stream.on_change = self._on_change
        if refusal is None:
            exchange.start(self._read(), stream.is_ended)
        else:
            exchange.reply_in_turn(refusal, request.started)

    def _on_change(self) -> None:
        stream, exchange = self._stream, self._exchange
        assert exchange is not None
        if not stream.is_open:
            exchange.on_client_left()
            return
        if self.is_congested and not stream.is_congested:
            self.is_congested = False
            exchange.on_downstream_drained()
        if self._is_reading and not self._is_paused and ((content := self._read()) or stream.is_ended):
            self._is_reading = not stream.is_ended
            stream.widen(len(content))
            exchange.on_request_body(content, stream.is_ended, len(content))

    def _read(self) -> bytes:
        """The last of a body waits for the stream's end, so one that belies its length never looks whole upstream."""
        stream = self._stream
        if not stream.is_ended and 0 <= self._left <= len(stream.unread):
            return b""
        self._left -= len(stream.unread)
        return stream.read()

    # What the exchange asks of us.

    def pause(self) -> None:
        self._is_paused = True

    def resume(self) -> None:
        self._is_paused = False
        if self._is_reading:
            if self._owes_continue and not self._has_replied:
                self._owes_continue = False
                self._stream.send_interim(b"100")
            if self._stream.unread or self._stream.is_ended:
                self._stream.touch()
                self._session.flush_soon()

    def send_head(self, reply: ResponseHead, ours: bytes, content: bytes, is_last: bool) -> None:
        self._send(http2.reply_fields(reply.status, reply.lines[1:], ours), content, is_last)

    def _send(self, head: Fields, content: bytes, is_last: bool) -> None:
        self._has_replied = True
        self._stream.send_reply(head, is_last and not content and not self._trailers)
        if content or (is_last and self._trailers):
            self.send_body(content, is_last)

    def send_body(self, content: bytes, is_last: bool) -> None:
        self._stream.send(content, is_last, self._trailers)
        if self._stream.is_congested and not self.is_congested and self._exchange is not None:
            self.is_congested = True
            self._exchange.on_downstream_congested()

    def send_trailers(self, trailers: list[bytes]) -> None:
        self._trailers = http2.trailer_fields(trailers, with_cost=self._from_gateway)

    def send_interim_reply(self) -> None:
        if self._from_gateway and not self._has_replied:
            self._stream.send_interim(b"102")

    def progress(self) -> float:
        return self._session.progress(self._stream)

    def send_local_reply(self, reply: LocalReply, request_id: bytes) -> None:
        """A refusal never ends the connection, which may carry other tenants' requests."""
        head, self._trailers = self._head, ()
        if head.is_grpc and isinstance(reply, Refusal):
            self._send(http2.reply_fields(200, [], reply.render_for_grpc(request_id)), b"", True)
            return
        _, ours, body = reply.render(request_id, for_browser=fields.is_navigation(head.lines))
        ours = local_fields(reply.status, len(body)) + ours
        self._send(http2.reply_fields(reply.status, [], ours), b"" if head.method == b"HEAD" else body, True)

    def abort(self, cause: LocalReply | None = None) -> None:
        if self._head.is_grpc and self._has_replied and isinstance(cause, Refusal):
            self._stream.send(b"", True, http2.trailer_fields(cause.grpc_trailers().splitlines(), with_cost=False))
        else:
            self._session.flush()  # A reset would overtake what was sent before it.
            self._stream.reset(INTERNAL_ERROR)

    def end(self, now: float) -> None:
        self._exchange, self._is_reading = None, False
        self._session.codec.used_at = now
        self._stream.release()
