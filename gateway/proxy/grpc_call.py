"""What an exchange keeps for a gRPC call: its client's deadline, and what tells a streaming call from a unary one."""

from math import inf
from typing import Final

from gateway.http import grpc
from gateway.proxy.request import Request

_UNARY_SECONDS: Final = 0.25  # A call whose client has more to say after this long is a stream.
_CLIENT_LEAD: Final = 0.1
_NOTABLE_WAIT: Final = 0.005


class GrpcCall:
    def __init__(self, request: Request) -> None:
        self.deadline = request.started + request.head.timeout
        self.review_at = inf
        self.is_open_ended = False  # Its request may go on for ever. Only a backend in HTTP/2 can take such a one.
        self._request = request
        self._messages = grpc.MessageSizes()

    def allow_streaming(self, now: float) -> None:
        self.is_open_ended, self.review_at = True, now + _UNARY_SECONDS

    def is_due(self, now: float) -> bool:
        return self.deadline <= now or self.review_at <= now

    def has_become_stream(self, is_sending: bool, is_forwarded: bool, now: float) -> bool:
        """A long first message may yet be that of a unary call."""
        is_undecided = is_sending and (not is_forwarded or self._messages.is_in_first())
        self.review_at = now + _UNARY_SECONDS if is_undecided else inf
        return is_sending and not is_undecided

    def size_to_bound(self, content: bytes) -> int:
        """Given each piece of the body in turn: what `max_body` applies to."""
        largest, request = self._messages.largest_in(content), self._request
        return largest if self.is_open_ended and not request.rules.has_own_max_body else request.bytes_in

    def with_time_left(self, lines: list[bytes], now: float) -> list[bytes]:
        has_waited = self.deadline < inf and now - self._request.started > _NOTABLE_WAIT
        return grpc.with_timeout(lines, self.deadline - now) if has_waited else lines

    def note_client_left(self, now: float) -> None:
        """A client's clock began before ours, so it gives up a little before we would."""
        is_late = now + min(_CLIENT_LEAD, self._request.head.timeout / 4) >= self.deadline
        self._request.grpc_status = grpc.DEADLINE_EXCEEDED if is_late else grpc.CANCELLED

    def final_status(self) -> int:
        request = self._request
        if request.grpc_status < 0:
            request.grpc_status = grpc.status_for(request.status)
        return request.grpc_status
