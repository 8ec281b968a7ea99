"""One request, from its head to its one exit: ask the pipeline, then relay between two streams."""

import asyncio
import logging
from collections.abc import Callable
from math import inf
from time import monotonic, time
from typing import Protocol

from gateway.admission.limiter import overloaded
from gateway.auth.actor import token_expired
from gateway.body_buffer import BodyBuffer, body_too_large, body_too_slow
from gateway.cells.cell import suspended
from gateway.http import fields, grpc, http2
from gateway.http.request import IDEMPOTENT
from gateway.http.response import ResponseHead
from gateway.proxy.buffered_body import BufferedBody
from gateway.proxy.cell_table import CellTable
from gateway.proxy.charges import Charges
from gateway.proxy.grpc_call import GrpcCall
from gateway.proxy.pacer import BYTES_PER_WORK
from gateway.proxy.request import Request
from gateway.proxy.request_log import access_line, personal_fields
from gateway.proxy.stream import BodySource, DownstreamStream, Retry, UpstreamListener, UpstreamStream
from gateway.proxy.upstream.balancer import Balancer
from gateway.refusal import ApiCall, LocalReply, Readiness, Refusal
from gateway.store.ledger import NOBODY
from gateway.telemetry.output import LineWriter
from gateway.waiting import Wait, WaitQueue

log = logging.getLogger(__name__)

MAX_REPLAY_BYTES = 128 * 1024  # Of a body that is kept in case its pooled connection turns out to be closed.
_MIN_EXTENSION = 0.02  # The kernel's clock is coarser than ours.
MAX_MOVES = 32  # To another connection, of a request that its backend declined with GOAWAY.
CLIENT_LEFT = 499  # For the log and metrics alone, as in nginx.


class Pipeline(Protocol):
    client_retries: bool  # So a backend that hangs up on a request that may be retried is not answered for.

    def decide(self, request: Request, now: float) -> Charges:
        """Admit the request, or raise LocalReply or Wait."""

    def upstream_head(self, request: Request, charges: Charges) -> tuple[bytes, list[bytes], bytes]:
        """The target, the client's fields and our own, for the backend."""


class Exchanges:
    """Those under way in one process, and what they share."""

    def __init__(self, pipeline: Pipeline, cells: CellTable, access_log: LineWriter | None) -> None:
        self.pipeline = pipeline
        self.cells = cells
        self.access_log = access_log
        self.open: set[Exchange] = set()
        self.streams: dict[Exchange, float] = {}  # Replies with no known end, and the Unix time at which each is cut.


def _may_repeat(method: bytes, size: int, retry: Retry) -> bool:
    if retry is Retry.IF_IDEMPOTENT:
        return method in IDEMPOTENT and size <= MAX_REPLAY_BYTES
    return retry is not Retry.UNSAFE


class Exchange(UpstreamListener):
    # From admission on.
    charges: Charges
    _balancer: Balancer

    def __init__(self, exchanges: Exchanges, downstream: DownstreamStream, request: Request) -> None:
        self.request = request
        self.deadline = inf
        self.is_admitted = False
        self._call = GrpcCall(request) if request.head.is_grpc else None
        self._exchanges = exchanges
        self._downstream = downstream
        self._upstream: UpstreamStream | None = None
        self._body_source: BodySource = downstream
        self._buffer: BodyBuffer | None = None
        self._content: bytes | None = b""  # The body so far, while it is unsent or a retry may need it.
        self._is_sending = False  # More of the request's body is to come.
        self._failed_at = ""  # The backend, once the request has had its one retry.
        self._moves = 0
        self._is_alone = False  # It must not share a connection.
        self._wait: Wait | None = None
        self._give_up: dict[WaitQueue, float] | None = None  # When, in each queue that it has stood in.
        self._pending: asyncio.Task[None] | asyncio.TimerHandle | None = None
        exchanges.open.add(self)

    # Deciding.

    def start(self, content: bytes, is_last: bool) -> None:
        """`content` is as much of the body as came with the head."""
        self._content = content
        self._is_sending = not is_last
        self._decide(self.request.started)

    def wake(self) -> None:
        self._wait, self.deadline = None, inf
        self._decide(monotonic())

    def _decide(self, now: float) -> None:
        try:
            charges = self._exchanges.pipeline.decide(self.request, now)
        except Readiness as reply:
            self._exchanges.open.discard(self)
            self._downstream.send_local_reply(reply, self.request.id)
            self._downstream.end(now)
        except ApiCall as call:
            self._downstream.pause()
            self._pending = asyncio.get_running_loop().create_task(self._call_api(call.with_traceback(None)))
        except LocalReply as reply:
            self.reply_in_turn(reply.with_traceback(None), now)
        except Wait as wait:
            self._join(wait.with_traceback(None), now)
        except Exception as error:
            self.refuse(self._internal_error(error))
        else:
            self._forward(charges, now)

    async def _call_api(self, call: ApiCall) -> None:
        try:
            reply = await call.answer()
        except Exception as error:
            reply = self._internal_error(error)
        self._pending = None
        self.reply_in_turn(reply, monotonic())

    def reply_in_turn(self, reply: LocalReply, began: float) -> None:
        pacing, now = (self.request.state or self._exchanges.cells.unattributed).pacing, monotonic()
        if (delay := pacing.refusal_delay(now, now - began)) < 0.001:
            self.refuse(reply)
        else:
            self._downstream.pause()
            self._pending = asyncio.get_running_loop().call_later(delay, self.refuse, reply)

    def _join(self, wait: Wait, now: float) -> None:
        self._give_up = self._give_up or {}
        self.deadline = self._give_up.setdefault(wait.queue, now + wait.patience)
        self._wait = wait
        wait.queue.add(self)
        if wait.buffer is None:
            self._downstream.pause()
            return
        self._buffer, wait.buffer.on_eviction = wait.buffer, self.refuse
        content, self._content = self._content or b"", b""
        self._downstream.resume()
        self._fill_buffer(content, not self._is_sending)

    def _fill_buffer(self, content: bytes, is_last: bool) -> None:
        assert self._buffer is not None and self._wait is not None
        try:
            self._buffer.add(content)
        except Refusal as refusal:
            self.refuse(refusal)
            return
        if is_last:
            self._body_source = BufferedBody(self._buffer, self.on_request_body)
            self._is_sending = bool(self._buffer.data)
            self._wait.queue.wake_all()

    # Forwarding the request.

    def _forward(self, charges: Charges, now: float) -> None:
        self.charges, self.is_admitted = charges, True
        state, request = charges.state, self.request
        state.counters.admitted += 1
        state.counters.admission_seconds += monotonic() - request.started
        self._balancer = state.backends.balancers[request.rules.upstream]
        if request.head.is_websocket:
            self._balancer = self._balancer.for_upgrades or self._balancer
        elif self._call is not None and self._balancer.is_http2:
            self._call.allow_streaming(now)
        if self._content and not self._count_request_body(self._content):
            return
        self._is_alone = self._balancer.is_http2 and http2.is_large(request.head)
        if self._is_alone or (upstream := self._balancer.take(now, self._is_repeatable())) is None:
            self._connect()
        else:
            self._send(upstream, now)

    def _is_repeatable(self) -> bool:
        head, is_retried = self.request.head, self._balancer.settings.retry or self._exchanges.pipeline.client_retries
        return is_retried and 0 <= head.length <= MAX_REPLAY_BYTES and head.method in IDEMPOTENT

    def _connect(self) -> None:
        self.deadline = inf  # A dial bounds its own wait.
        self._body_source.pause()
        self._pending = asyncio.get_running_loop().create_task(self._connect_and_send())

    async def _connect_and_send(self) -> None:
        must_be_new = self._is_alone if self._balancer.is_http2 else bool(self._failed_at)
        try:
            upstream = await self._balancer.connect(must_be_new, self._is_repeatable(), self._failed_at)
        except Exception as error:
            self._pending = None
            self.refuse(error if isinstance(error, Refusal) else self._internal_error(error))
        else:
            self._pending = None
            self._send(upstream, monotonic())
            if self._is_alone:
                upstream.close()

    def _send(self, upstream: UpstreamStream, now: float) -> None:
        self._upstream, upstream.listener = upstream, self
        self.deadline = now + self._balancer.settings.first_byte_timeout
        target, lines, ours = self._exchanges.pipeline.upstream_head(self.request, self.charges)
        if self._call is not None:
            lines = self._call.with_time_left(lines, now)
        upstream.send_head(self.request.head, target, lines, ours, self._content or b"", not self._is_sending)

    def on_request_body(self, content: bytes, is_last: bool, received: int) -> None:
        """More of the body, which took `received` bytes to send."""
        upstream, kept = self._upstream, self._content
        if upstream is None:
            self._fill_buffer(content, is_last)
            return
        if not self._count_request_body(content):
            return
        if kept is not None:
            may_replay = self._balancer.is_http2 or self.request.head.method in IDEMPOTENT
            self._content = kept + content if may_replay and len(kept) + len(content) <= MAX_REPLAY_BYTES else None
        self._is_sending = not is_last
        self.deadline = self._deadline_after_body(received, monotonic())
        upstream.send_body(content, is_last)
        if not is_last and self._must_take_turns(received, self._resume_request):
            self._body_source.pause()

    def _count_request_body(self, content: bytes) -> bool:
        """False if the request was refused for it."""
        request = self.request
        request.bytes_in += len(content)
        size = request.bytes_in if self._call is None else self._call.size_to_bound(content)
        if request.head.length < 0 and size > request.rules.max_body:
            self.refuse(body_too_large(request.rules.max_body))
            return False
        self.charges.add_bytes(len(content))
        return True

    def _is_open_ended(self) -> bool:
        return self._call is not None and self._call.is_open_ended

    def _deadline_after_body(self, received: int, now: float) -> float:
        if self.request.status or (self._is_sending and self._is_open_ended()):
            return now + self._balancer.settings.idle_timeout
        if not self._is_sending:
            return now + self._balancer.settings.first_byte_timeout
        # Each byte buys a little time, so a body that only trickles cannot keep its slot for ever.
        server = self._exchanges.cells.settings
        earned = received / server.min_body_rate if server.min_body_rate else inf
        return min(now + server.body_timeout, self.deadline + earned)

    def on_upstream_congested(self) -> None:
        self._body_source.pause()
        if not self.request.status:
            self.deadline = monotonic() + self._balancer.settings.first_byte_timeout

    def on_upstream_drained(self) -> None:
        if self._is_sending and not self.request.status:
            patience = self._exchanges.cells.settings.body_timeout
            self.deadline = monotonic() + (self._balancer.settings.idle_timeout if self._is_open_ended() else patience)
        self._body_source.resume()

    def _resume_request(self) -> None:
        if self._upstream is not None and not self._upstream.is_congested:
            self._body_source.resume()

    def on_upstream_failed(self, cause: str, retry: Retry, reset: int = -1) -> None:
        upstream, state, content = self._upstream, self.charges.state, self._content
        assert upstream is not None
        is_replayable = content is not None and _may_repeat(self.request.head.method, len(content), retry)
        if is_replayable and self._balancer.settings.retry and self._take_retry(retry, upstream.origin):
            self._upstream = None
            upstream.end(False, monotonic())
            self._connect()
        elif self.request.status == 101:
            self._finish(True)
        else:
            if self.request.head.is_grpc and not self._balancer.is_http2:
                cause = 'it did not take a gRPC call in HTTP/1.1; set upstream.protocol = "http2"'
            state.warn(f"a request to {upstream.origin} failed: {cause}")
            refusal = Refusal("upstream_failed", "The backend broke off or sent an invalid reply.")
            refusal.grpc_status = grpc.status_for_reset(reset)
            if is_replayable and self._exchanges.pipeline.client_retries:
                self.request.status = refusal.status  # As if the reply had begun, so the stream is aborted.
            self.refuse(refusal)

    def _take_retry(self, retry: Retry, origin: str) -> bool:
        if retry is Retry.MOVED:
            self._moves += 1
            return self._moves <= MAX_MOVES
        is_first, self._failed_at = not self._failed_at, origin
        return is_first and self.charges.state.may_retry(monotonic())

    # Relaying the reply.

    def on_interim_reply(self) -> None:
        if not self._is_sending or (self._upstream is not None and self._upstream.is_congested):
            self.deadline = monotonic() + self._balancer.settings.first_byte_timeout
            self._downstream.send_interim_reply()

    def is_upload_moving(self, seconds: float) -> bool:
        """Whether the backend has, within that time, taken some of a body that is waiting for it."""
        upstream, request = self._upstream, self.request
        if upstream is None or request.status or request.bytes_in < BYTES_PER_WORK:
            return False
        return (upstream.is_congested or not self._is_sending) and upstream.progress() < seconds

    def on_reply_head(self, reply: ResponseHead, content: bytes, is_last: bool) -> None:
        request, charges = self.request, self.charges
        for one in request.filters:
            one.edit_reply(request.head, reply)
        if reply.cost:
            charges.add_reported(reply.cost)
        if reply.length < 0 and not is_last and (refusal := self._become_stream(reply)):
            self.refuse(refusal)
            return
        request.status = reply.status
        if request.head.is_grpc and is_last and request.grpc_status < 0:
            request.grpc_status = grpc.status_in(reply.lines, -1)
        request.bytes_out = len(content)
        charges.add_bytes(len(content))
        ours = charges.account.fields()
        if not reply.has_request_id:
            ours = b"".join([ours, b"X-Request-Id: ", request.id, b"\r\n"])
        self._downstream.send_head(reply, ours, content, is_last)
        if is_last:
            self._finish(True)
        else:
            self._content = None
            self.deadline = monotonic() + self._balancer.settings.idle_timeout

    def _become_stream(self, reply: ResponseHead | None) -> Refusal | None:
        """With no room among the streams, an exchange that may well end soon keeps its seat."""
        if self in self._exchanges.streams:
            return None
        charges = self.charges
        charges.has_stream_seat = charges.state.limiter.trade_seat()
        cell = charges.state.cell  # It may have changed since the request was admitted, and its state not yet followed.
        settings = self._exchanges.cells.index.cells.get(cell.id, cell).settings
        self._exchanges.streams[self] = cut_at = charges.actor.expires if settings.auth.close_expired_streams else inf
        if settings.state != "active":
            return suspended()
        if cut_at <= time():
            return token_expired()
        if charges.has_stream_seat or reply is None:
            return None
        kind = b"".join(fields.values(reply.lines, b"content-type")).lower()
        return overloaded() if reply.status == 101 or kind.startswith(b"text/event-stream") else None

    def on_reply_body(self, content: bytes, is_last: bool) -> None:
        self.request.bytes_out += len(content)
        self.charges.add_bytes(len(content))
        self._downstream.send_body(content, is_last)
        if is_last:
            self._finish(True)
            return
        self.deadline = monotonic() + self._balancer.settings.idle_timeout
        if self._upstream is not None and self._must_take_turns(len(content), self.on_downstream_drained):
            self._upstream.pause()

    def on_reply_trailers(self, trailers: list[bytes]) -> None:
        if costs := fields.values(trailers, b"x-cell-cost"):
            self.charges.add_reported(b",".join(costs))
        if self.request.head.is_grpc:
            self.request.grpc_status = grpc.status_in(trailers, -1)
        self._downstream.send_trailers(trailers)

    def on_downstream_congested(self) -> None:
        if self._upstream is not None:
            self._upstream.pause()

    def on_downstream_drained(self) -> None:
        if self._upstream is not None and not self._downstream.is_congested:
            self._upstream.resume()
            if self.request.status:
                self.deadline = monotonic() + self._balancer.settings.idle_timeout

    def _must_take_turns(self, size: int, resume: Callable[[], None]) -> bool:
        """Large bodies use the event loop as requests do, and are paced with them."""
        if size < BYTES_PER_WORK:
            return False
        pacing = self.charges.state.pacing
        pacing.count(size // BYTES_PER_WORK)
        if pacing.is_paced:
            pacing.pause_body(resume)
        return pacing.is_paced

    # Ending.

    def on_client_left(self) -> None:
        status = self.request.status
        if status and status != 101:  # After a half-close, the client may still be reading.
            self._downstream.abort()
        self.request.status = status or CLIENT_LEFT
        if self._call is not None:
            self._call.note_client_left(monotonic())
        self._finish(False)

    def is_due(self, now: float) -> bool:
        return self.deadline <= now or (self._call is not None and self._call.is_due(now))

    def expire(self) -> None:
        """Its deadline has passed."""
        upstream, has_replied, call, now = self._upstream, self.request.status != 0, self._call, monotonic()
        if call is not None and call.deadline <= now:
            self.refuse(Refusal("upstream_timeout", "The call's own deadline has passed."))
        elif call is not None and call.review_at <= now:
            is_stream = call.has_become_stream(self._is_sending, upstream is not None, now)
            if is_stream and (refusal := self._become_stream(None)):
                self.refuse(refusal)
        elif self._wait is not None:
            self.refuse(self._wait.otherwise)
        elif upstream is not None and (left := self._time_left(upstream)) > _MIN_EXTENSION:
            self.deadline = monotonic() + left
        elif self._downstream.is_congested:
            self.refuse(Refusal("request_timeout", "The reply was not read in time."))
        elif self._is_sending and not has_replied and not (upstream and upstream.is_congested):
            self.refuse(body_too_slow())
        else:
            if upstream and not has_replied:
                self.charges.state.warn(f"{upstream.origin} did not reply within upstream.first_byte_timeout")
            self.refuse(Refusal("upstream_timeout", "The backend did not answer in time."))

    def _time_left(self, upstream: UpstreamStream) -> float:
        """What we wrote long ago may still be on its way, and a peer that is taking it is not silent."""
        settings = self._balancer.settings
        if self.request.status:
            return settings.idle_timeout - min(upstream.progress(), self._downstream.progress())
        is_clients_turn = self._is_sending and not upstream.is_congested
        return 0.0 if is_clients_turn else settings.first_byte_timeout - upstream.progress()

    def refuse(self, reply: LocalReply) -> None:
        """End with a reply of the gateway's own, or cut the one that has begun."""
        request = self.request
        request.reason = reply.reason
        request.grpc_status = reply.grpc_status
        if request.status:
            self._downstream.abort(reply)
        else:
            request.status = reply.status
            for one in request.filters:
                one.edit_local_reply(request.head, reply)
            self._downstream.send_local_reply(reply, request.id)
        self._finish(False)

    def abort(self) -> None:
        """After a fault in the gateway, which may have left it half ended."""
        self._exchanges.open.discard(self)
        self._downstream.abort()

    def _internal_error(self, error: BaseException) -> Refusal:
        log.error("request %s met a fault in the gateway", self.request.id.decode(), exc_info=error)
        return Refusal("internal_error", "The gateway met a fault of its own. Give the operator the request id.")

    def _finish(self, is_answered: bool) -> None:
        """The one exit: free what the request holds, account for it, and let the connection go on."""
        now, request, exchanges = monotonic(), self.request, self._exchanges
        exchanges.open.discard(self)
        if exchanges.streams:
            exchanges.streams.pop(self, None)
        if self._pending is not None:
            self._pending.cancel()
            self._pending = None
        if self._wait is not None:
            self._wait.queue.discard(self)
        if self._upstream is not None:
            self._upstream.end(is_answered and not self._is_sending, now)
            self._upstream = None
        if self._buffer is not None:
            self._buffer.release()
            self._body_source = self._downstream  # The buffered one refers back to this exchange.
        self._downstream.end(now)
        owner, seconds = request.state or exchanges.cells.unattributed, now - request.started
        if self.is_admitted:
            self.is_admitted = False
            self.charges.settle(now)
        elif request.reason is not None:
            actor_key = request.actor.key if request.actor else NOBODY
            if (sample := owner.usage.refuse(request.reason, request.status, actor_key)) is not None:
                sample |= personal_fields(request)
            exchanges.cells.unattributed.unknown_tenants += (
                request.edge is not None and request.reason == "unknown_cell"
            )
        owner.counters.count(request.status, request.reason, seconds, request.bytes_in, request.bytes_out)
        if self._call is not None:
            owner.counters.count_call(self._call.final_status())
        if exchanges.access_log is not None:
            exchanges.access_log.write(access_line(request, seconds))
