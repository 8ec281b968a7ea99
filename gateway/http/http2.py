"""Translate between HTTP/2's field lists and the heads that the rest of the gateway reads (RFC 9113 §8)."""

from http import HTTPStatus
from typing import Final

from gateway.http import fields, grpc
from gateway.http.body import CHUNKED
from gateway.http.errors import Malformed
from gateway.http.fields import FOLD, NOTED_IN_REPLY
from gateway.http.http2_codec import Fields
from gateway.http.request import Limits, RequestHead, RequestReader, bad_request
from gateway.http.response import ResponseHead

_STATUS_LINES: Final = {b"%d" % one: b"HTTP/1.1 %d %b" % (one, one.phrase.encode()) for one in HTTPStatus}
_USUAL_HEAD_BYTES: Final = 8000
_EXPECT_BODY: Final = (b"POST", b"PUT", b"PATCH")
_NOT_IN_TRAILERS: Final = fields.HOP_BY_HOP | fields.FRAMING | {b"x-cell-cost"}


def read_request(reader: RequestReader, received: Fields, size: int) -> RequestHead:
    """`size` is that of the body if all of it has come, and otherwise negative. Raises Refusal.

    The request is written out as HTTP/1.1 and read by that reader, so both versions are held to one set of rules.
    """
    method = target = scheme = authority = cookie = timeout = b""
    parts: list[bytes] = []
    has_length = is_grpc = False
    for name, value in received:
        if name[0] == 58:  # ":"
            if name == b":method":
                method = value
            elif name == b":path":
                target = value
            elif name == b":authority":
                authority = value
            elif name == b":scheme":
                scheme = value
        elif name == b"cookie":  # RFC 9113 §8.2.3
            cookie = b"; ".join([cookie, value]) if cookie and value else cookie or value
        elif name == b"host":
            if authority and authority.lower() != value.lower():  # RFC 9113 §8.3.1
                raise bad_request("The :authority and the Host header name different hosts.")
            authority = authority or value
        elif name != b"te":
            parts.append(b"%b: %b" % (name, value))
            if name == b"content-length":
                has_length = True
            elif name == b"content-type":
                is_grpc = grpc.is_content_type(value)
            elif name == b"grpc-timeout":
                timeout = value
    if not target.startswith(b"/") or scheme not in (b"https", b"http"):
        raise bad_request("The :scheme must be http or https, and the :path a path; CONNECT and '*' are not served.")
    if cookie:
        parts.append(b"cookie: " + cookie)
    is_grpc = is_grpc and method == b"POST"
    if not has_length and not is_grpc and (size > 0 or (size == 0 and method in _EXPECT_BODY)):
        parts.append(b"content-length: %d" % size)
    elif not has_length and size != 0 and not is_grpc:
        parts.append(b"transfer-encoding: chunked")
    text = b"%b %b HTTP/1.1\r\nhost: %b\r\n%b\r\n" % (method, target, authority, b"\r\n".join([*parts, b""]))
    # nghttp2 lets no line break into a field. This is in case it ever does.
    if text.count(b"\n") != len(parts) + 3 or (found := reader.feed(text)) is None or found[1]:
        raise bad_request("A field holds a line break.")
    head = found[0]
    if is_grpc:
        head.is_grpc, head.timeout = True, grpc.seconds_of(timeout)
        if not has_length:
            head.length = CHUNKED
    return head


def unread_request(received: Fields) -> RequestHead:
    """Enough of a request that was refused unread, for the refusal to take the right form."""
    head = RequestHead(b"HEAD" if (b":method", b"HEAD") in received else b"", b"")
    head.lines = [b": ".join([name, value]) for name, value in received if name in (b"accept", b"sec-fetch-mode")]
    head.is_grpc = any(name == b"content-type" and grpc.is_content_type(value) for name, value in received)
    return head


def is_large(head: RequestHead) -> bool:
    """Some servers end the whole connection for a head that is over their limits. nginx's begin at 8 KiB."""
    return len(head.target) + sum([len(line) for line in head.lines]) > _USUAL_HEAD_BYTES


def request_fields(head: RequestHead, scheme: bytes, target: bytes, lines: list[bytes], ours: bytes) -> Fields:
    sent = [(b":method", head.method), (b":scheme", scheme), (b":path", target), (b":authority", b"")]
    for line in lines:
        name, _, value = line.partition(b":")
        if len(name) == 4 and name.lower() == b"host":
            sent[3] = (b":authority", value.strip())
        else:
            sent.append((name, value.strip()))
    _add_lines(sent, ours.splitlines())
    sent.append((b"te", b"trailers"))  # gRPC servers demand it, and the gateway does read them.
    return sent


def read_reply(received: Fields, method: bytes, limits: Limits) -> ResponseHead:
    """Raises Malformed. nghttp2 has checked each field, and that :status is first and Content-Length alone."""
    code, size = received[0][1], 0
    head = ResponseHead(int(code), [_STATUS_LINES.get(code) or b"HTTP/1.1 %b " % code], CHUNKED, True)
    for name, value in received[1:]:
        size += len(name) + len(value) + 4
        if (key := name.translate(FOLD)) in NOTED_IN_REPLY:
            if key == b"x-cell-cost":
                head.cost += b"," + value
                continue
            if name in fields.HOP_BY_HOP or (name == b"content-length" and head.status == 204):
                continue
            if name == b"content-length":
                value = fields.plain_length(value)[0]
                head.length = int(value)
            head.has_request_id |= name == b"x-request-id"
        head.lines.append(b"%b: %b" % (name, value))
    if size > limits.max_head or len(received) > limits.max_fields + 1:
        raise Malformed("the reply's head is over server.max_head or server.max_fields")
    if head.status == 204 or head.status == 304 or method == b"HEAD":
        head.length = 0
    return head


def reply_fields(status: int, lines: list[bytes], ours: bytes) -> Fields:
    """`lines` has no status line. nghttp2 puts the names in lower case."""
    sent = [(b":status", b"%d" % status)]
    _add_lines(sent, lines)
    _add_lines(sent, ours.splitlines())
    return sent


def trailer_lines(received: Fields) -> list[bytes]:
    return [b": ".join([name, value]) for name, value in received]


def trailer_fields(lines: list[bytes], *, with_cost: bool) -> Fields:
    sent: list[tuple[bytes, bytes]] = []
    _add_lines(sent, fields.without(lines, _NOT_IN_TRAILERS))
    if with_cost:
        sent += [(b"x-cell-cost", cost) for cost in fields.values(lines, b"x-cell-cost")]
    return sent


def _add_lines(sent: list[tuple[bytes, bytes]], lines: list[bytes]) -> None:
    for line in lines:
        at = line.find(b":")
        sent.append((line[:at], line[at + 1 :].strip()))
