"""Why a request goes no further, and the one place where that becomes a reply."""

from collections.abc import Awaitable, Callable
from http import HTTPStatus
from math import ceil
from urllib.parse import quote

import orjson

from gateway import error_page

MAX_SDK_WAIT = 60  # Model providers' SDKs sleep for as long as Retry-After says, unless they are told not to retry.

STATUS = {
    "bad_request": 400,
    "missing_credential": 401,
    "invalid_token": 401,
    "insufficient_scope": 403,
    "forbidden": 403,
    "cell_suspended": 403,
    "unknown_cell": 404,
    "not_found": 404,
    "method_not_allowed": 405,
    "request_timeout": 408,
    "body_too_large": 413,
    "target_too_long": 414,
    "misdirected": 421,
    "rate_limited": 429,
    "too_many_in_flight": 429,
    "budget_exhausted": 429,
    "headers_too_large": 431,
    "internal_error": 500,
    "upstream_failed": 502,
    "overloaded": 503,
    "keys_unavailable": 503,
    "store_unavailable": 503,
    "upstream_unavailable": 503,
    "upstream_timeout": 504,
}
# 4 DEADLINE_EXCEEDED, 7 PERMISSION_DENIED, 8 RESOURCE_EXHAUSTED, 12 UNIMPLEMENTED, 13 INTERNAL, 14 UNAVAILABLE and
# 16 UNAUTHENTICATED.
_GRPC_STATUS = {400: 13, 401: 16, 403: 7, 404: 12, 405: 12, 408: 4, 413: 8, 414: 8, 421: 14, 429: 8, 431: 8}
_GRPC_STATUS |= {500: 13, 502: 14, 503: 14, 504: 4}
_UNESCAPED_IN_GRPC = "".join(chr(code) for code in range(0x20, 0x7F) if chr(code) != "%")
# Python's own phrases for these changed in 3.13, and a title must not depend on the interpreter.
_TITLES = {status: HTTPStatus(status).phrase for status in STATUS.values()} | {
    413: "Content Too Large",
    414: "URI Too Long",
}


class LocalReply(Exception):
    """A reply of the gateway's own. Raising it ends the request's way to a backend."""

    def __init__(self, status: int, fields: bytes = b"", body: bytes = b"") -> None:
        self.status = status
        self.reason: str | None = None
        self.fields = fields  # Whole header lines.
        self.body = body
        self.ends_connection = False
        self.grpc_status = _GRPC_STATUS.get(status, -1)

    def render(self, request_id: bytes, *, for_browser: bool = False) -> tuple[str, bytes, bytes]:
        """The title, header lines and body."""
        return HTTPStatus(self.status).phrase, b"%bX-Request-Id: %b\r\n" % (self.fields, request_id), self.body


class Readiness(LocalReply):
    """For a load balancer, whose probes are neither counted nor logged."""

    def __init__(self, is_ready: bool) -> None:
        fields = b"Content-Type: text/plain\r\nCache-Control: no-store\r\n"
        super().__init__(200 if is_ready else 503, fields, b"ready\n" if is_ready else b"not ready\n")


class ApiCall(LocalReply):
    """The request may use the gateway's own API, whose answer takes a while."""

    def __init__(self, answer: Callable[[], Awaitable[LocalReply]]) -> None:
        super().__init__(200)
        self.answer = answer


class Refusal(LocalReply):
    """`detail` tells the client what to fix. It never names another cell, an upstream address or a secret."""

    reason: str

    def __init__(
        self,
        reason: str,
        detail: str,
        *,
        retry_after: float = 1,
        fields: bytes = b"",
        members: dict[str, str] | None = None,
        ends_connection: bool = False,
    ) -> None:
        super().__init__(STATUS[reason], fields)
        self.reason = reason
        self.ends_connection = ends_connection or reason == "request_timeout"
        self.detail = detail
        self.retry_after = retry_after
        self.members = members  # More for the body.
        self.schemes: tuple[str, ...] = ("Bearer",)  # In which a 401 asks for a credential.
        self.challenge: dict[str, str] = {}  # More for a Bearer challenge. No value holds a quote or a backslash.

    def __str__(self) -> str:
        return self.detail

    def render(self, request_id: bytes, *, for_browser: bool = False) -> tuple[str, bytes, bytes]:
        """The body is a page, or as in RFC 9457."""
        status, title, fields = self.status, _TITLES[self.status], self._advice()
        problem: dict[str, object] = {
            "status": status,
            "title": title,
            "detail": self.detail,
            "reason": self.reason,
            "request_id": request_id.decode(),
            **(self.members or {}),
        }
        fields += error_page.FIELDS if for_browser else b"Content-Type: application/problem+json\r\n"
        fields += b"Cache-Control: no-store\r\nX-Request-Id: %b\r\n" % request_id
        if for_browser:
            return title, fields, error_page.page_of(problem)
        return title, fields, orjson.dumps(problem, option=orjson.OPT_APPEND_NEWLINE)

    def render_for_grpc(self, request_id: bytes) -> bytes:
        """The header lines of a reply with status 200 and no body."""
        start = b"Content-Type: application/grpc\r\nX-Request-Id: %b\r\n" % request_id
        return start + self._advice() + self.grpc_trailers()

    def grpc_trailers(self) -> bytes:
        message = quote(f"{self.reason}: {self.detail}".strip(), safe=_UNESCAPED_IN_GRPC, errors="replace")
        return b"grpc-status: %d\r\ngrpc-message: %b\r\n" % (self.grpc_status, message.encode())

    def _advice(self) -> bytes:
        fields = self.fields
        if self.status == 401 or self.reason == "insufficient_scope":
            fields += self._challenges()
        elif self.status in (429, 503):
            fields += b"Retry-After: %d\r\n" % max(1, ceil(self.retry_after))
        if self.reason == "budget_exhausted" or self.retry_after > MAX_SDK_WAIT:
            fields += b"X-Should-Retry: false\r\n"
        return fields

    def _challenges(self) -> bytes:
        # RFC 6750 §3.1: a request with no credential gets no error code.
        bearer = ({} if self.reason == "missing_credential" else {"error": self.reason}) | self.challenge
        parameters = {"Bearer": bearer or {"realm": "cellgate"}, "Basic": {"realm": "cellgate", "charset": "UTF-8"}}
        lines = []
        for scheme in self.schemes:
            pairs = ", ".join(f'{name}="{value}"' for name, value in parameters[scheme].items())
            lines.append(f"WWW-Authenticate: {scheme} {pairs}\r\n")
        return "".join(lines).encode()
