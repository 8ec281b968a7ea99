"""A request's head: what it says, what a proxy must refuse in it, and how it is written to the next hop."""

import re
from functools import lru_cache
from math import inf
from typing import Final, Protocol

from httptools import HttpRequestParser

from gateway.http import fields, origins
from gateway.http.body import CHUNKED
from gateway.http.errors import Malformed, TooLarge
from gateway.http.fields import FOLD, NOTED_IN_REQUEST
from gateway.http.head import HeadReader
from gateway.http.scanner import scan_request
from gateway.refusal import Refusal

SAFE = frozenset(b"GET HEAD OPTIONS TRACE QUERY".split())  # RFC 9110 §9.2.1
IDEMPOTENT: Final = SAFE | {b"PUT", b"DELETE"}  # RFC 9110 §9.2.2

_FROM_GATEWAY = fields.OURS | fields.FORWARDING | {b"authorization"}
_AUTHORITY = re.compile(rb"([a-z0-9_-]++(?:\.[a-z0-9_-]++)*+|\[[0-9a-f:.]++\])\.?(?::\d{0,5})?")
_ABSOLUTE = re.compile(rb"https?://([^/?]*)(.*)", re.IGNORECASE)


class Limits(Protocol):
    @property
    def max_head(self) -> int: ...
    @property
    def max_fields(self) -> int: ...
    @property
    def max_target(self) -> int: ...


class RequestHead:
    def __init__(self, method: bytes, target: bytes) -> None:
        self.method = method
        self.target = target  # The path and query, as sent.
        self.path = target.partition(b"?")[0] if 63 in target else target  # 63 is "?".
        self.authority = b""  # The Host field, as sent.
        self.host = b""  # In lower case, with no port or final dot.
        self.lines: list[bytes] = []  # The end-to-end fields, less the two kinds below and any that we set.
        self.authorization: bytes | None = None
        self.forwarding: list[bytes] | None = None
        self.request_id: bytes | None = None  # That an earlier proxy gave it. Empty if there are several.
        self.length = 0  # Of the body, or negative where that is not known.
        self.is_http10 = False
        self.keep_alive = False
        self.expects_continue = False
        self.is_websocket = False
        self.is_grpc = False
        self.timeout = inf  # Seconds, that a gRPC client gives the whole call.

    def encode(self, target: bytes, lines: list[bytes], ours: bytes, body: bytes = b"") -> bytes:
        """The head for the backend: the client's cleaned lines first, and ours last."""
        if self.length < 0:
            ours = b"Transfer-Encoding: chunked\r\n" + ours
        elif self.is_websocket:
            ours = b"Connection: Upgrade\r\nUpgrade: websocket\r\n" + ours
        return b"\r\n".join([b" ".join([self.method, target, b"HTTP/1.1"]), *lines, ours, body])


NO_HEAD: Final = RequestHead(b"", b"")  # Between requests, and in place of a head that could not be read.


def bad_request(detail: str) -> Refusal:
    return Refusal("bad_request", detail)


def malformed(error: Malformed) -> Refusal:
    return bad_request(f"The request is not valid HTTP/1.1: {error}.")


class RequestReader:
    """Reads the request heads of one connection. From a gateway, it also keeps the fields that only that may write."""

    def __init__(self, limits: Limits, from_gateway: bool = False) -> None:
        self.heads = HeadReader(HttpRequestParser, limits.max_head)
        self._max_head, self._max_fields, self._max_target = limits.max_head, limits.max_fields, limits.max_target
        self._from_gateway = from_gateway
        self.refused_lines: list[bytes] = []  # As much as was read of a head that is too large.

    def feed(self, data: bytes) -> tuple[RequestHead, bytes] | None:
        """A head and the bytes after it, or None while it is incomplete. Raises Refusal."""
        if self.heads.is_between_heads and not self._from_gateway and (scanned := scan_request(data, self._max_head)):
            method, target, lines, authority, authorization, length, end = scanned
            if len(lines) + 2 <= self._max_fields and len(target) <= self._max_target:  # Two may have been taken out.
                head = RequestHead(method, target)
                head.lines, head.authorization, head.length, head.keep_alive = lines, authorization, length, True
                head.authority, head.host = authority, _host_of(authority)
                return head, data[end:]
        return self.parse(data)

    def parse(self, data: bytes) -> tuple[RequestHead, bytes] | None:
        """The same, for a head of any shape."""
        try:
            found = self.heads.read(data)
        except TooLarge as error:
            self.refused_lines = bytes(error.start).split(b"\r\n", self._max_fields)[1 : self._max_fields]
            self._check_target(error.start.partition(b"\n")[0])
            raise Refusal("headers_too_large", f"Send a head of at most {self._max_head} bytes.") from None
        except Malformed as error:
            raise malformed(error) from None
        if found is None:
            return None
        lines, rest = found
        if len(lines) > self._max_fields + 1:
            self.refused_lines = lines[: self._max_fields]
            raise Refusal("headers_too_large", f"Send at most {self._max_fields} header fields.")

        try:
            method, target, version = lines.pop(0).split(b" ")
        except ValueError:
            raise bad_request("The request line must be a method, a target and HTTP/1.1.") from None
        head = RequestHead(method, target)
        head.keep_alive = version == b"HTTP/1.1"
        head.is_http10 = not head.keep_alive
        if head.is_http10 and version != b"HTTP/1.0":
            raise bad_request("Only HTTP/1.1 and HTTP/1.0 are served.")
        if len(target) > self._max_target:
            self.refused_lines = lines
            self._check_target(target)

        authority = self._sort_fields(head, lines)
        if self._from_gateway:
            head.lines += [line for line in lines if line.partition(b":")[0].lower() in _FROM_GATEWAY]
        if target[0] != 47 or head.method == b"CONNECT":  # 47 is "/".
            target, authority = _origin_form(head, target, authority)
            head.target, head.path = target, target.partition(b"?")[0]
        if 35 in target:  # A backend would cut the path at "#", and so read another path than we did.
            raise bad_request("A target may not hold '#'; percent-encode it.")
        if authority is not None:
            head.authority, head.host = authority, _host_of(authority)
        elif not head.is_http10:  # RFC 9112 §3.2
            raise bad_request("Send a Host header.")
        return head, rest

    def _check_target(self, target: bytes | bytearray) -> None:
        if len(target) > self._max_target:
            raise Refusal("target_too_long", f"Send a path and query of at most {self._max_target} bytes.")

    @staticmethod
    def _sort_fields(head: RequestHead, lines: list[bytes]) -> bytes | None:
        """Keep the end-to-end fields, act on the others, and return the Host."""
        kept, authority = head.lines, None
        hop: dict[bytes, list[bytes]] | None = None
        for line in lines:
            name, _, value = line.partition(b":")
            key = name.translate(FOLD)
            if key not in NOTED_IN_REQUEST:
                kept.append(line)
            elif key == b"host":
                if authority is not None:
                    raise bad_request("Send one Host header, not several.")
                authority = value.strip()
                kept.append(line)
            elif key == b"authorization":
                if head.authorization is not None:
                    raise bad_request("Send one Authorization header, not several.")
                head.authorization = value.strip()
            elif key == b"x-request-id" and key == name.lower():
                head.request_id = value.strip() if head.request_id is None else b""
            elif key != name.lower() or key in fields.OURS:
                continue  # One of ours, or a look-alike such as Content_Length.
            elif key == b"content-length":
                value = value.strip()  # llhttp has checked it, and that it is alone.
                if value[0] == 48 and value != b"0":
                    value, line = fields.plain_length(value)
                head.length = int(value)
                kept.append(line)
            elif key in fields.FORWARDING:
                head.forwarding = [*(head.forwarding or ()), line]
            elif hop is None:
                hop = {key: fields.options(value)}
            else:
                hop.setdefault(key, []).extend(fields.options(value))
        if hop is not None:
            _apply_hop_fields(head, hop)
        return authority


def _apply_hop_fields(head: RequestHead, hop: dict[bytes, list[bytes]]) -> None:
    if (codings := hop.get(b"transfer-encoding")) is not None:
        # RFC 9112 §6.1: each of these is a way to make two readers disagree on where the body ends.
        if codings != [b"chunked"] or head.is_http10 or fields.values(head.lines, b"content-length"):
            raise bad_request("Transfer-Encoding must be 'chunked' alone, in HTTP/1.1, with no Content-Length.")
        head.length = CHUNKED
    if b"100-continue" in hop.get(b"expect", ()):
        head.expects_continue = head.length != 0 and not head.is_http10  # RFC 9110 §10.1.1
    if (connection := hop.get(b"connection")) is not None:
        head.keep_alive = b"close" not in connection and (head.keep_alive or b"keep-alive" in connection)
        head.lines = fields.without_nominated(head.lines, connection)
        # RFC 6455 §4.1. Any other upgrade is ignored: h2c would open a tunnel past every later check.
        if b"upgrade" in connection and b"websocket" in hop.get(b"upgrade", ()):
            head.is_websocket = head.method == b"GET" and not head.length and not head.is_http10


@lru_cache(maxsize=4096)
def _host_of(authority: bytes) -> bytes:
    if len(authority) > 261 or (match := _AUTHORITY.fullmatch(authority.lower())) is None:
        raise bad_request("The Host header must be a host name with an optional port.")
    return origins.split(match[1])[0]


def _origin_form(head: RequestHead, target: bytes, authority: bytes | None) -> tuple[bytes, bytes | None]:
    """RFC 9112 §3.2.2: a server accepts a whole URL as the target."""
    if head.method == b"CONNECT" or (match := _ABSOLUTE.fullmatch(target)) is None:
        raise bad_request("The target must be a path; CONNECT and '*' are not served.")
    if authority is None and head.is_http10:
        authority = match[1]
        head.lines.insert(0, b"Host: " + authority)
    elif authority is not None and _host_of(authority) != _host_of(match[1]):
        raise bad_request("The target and the Host header name different hosts.")
    return match[2] if match[2].startswith(b"/") else b"/" + match[2], authority
