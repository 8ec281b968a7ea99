"""Messages read the same wherever they are cut, and h11 reads what we pass on as we read what came."""

import re
from random import Random

import h11

from gateway.config.schema import Server
from gateway.http import fields
from gateway.http.body import UNTIL_CLOSE, chunk, decoder
from gateway.http.errors import Malformed
from gateway.http.request import RequestReader
from gateway.http.response import ResponseReader, framing_fields
from gateway.refusal import Refusal
from tests.fuzz.target import Target, cut

LIMITS = Server(max_head=1024, max_fields=20, max_target=200)
_START_LINE = re.compile(rb"[\t -~\x80-\xff]+")  # RFC 9112 §3 and §4
RAW_BYTE = re.compile(rb"[\x80-\xff]")  # We pass these in a target, as nginx does, and h11 takes none.
_PLAIN_LENGTH = re.compile(rb"0|[1-9][0-9]*")


def read_messages(pieces, feed):
    """Each whole message as (head, content), and whether what followed them was refused."""
    found, body = [], None
    try:
        for data in pieces:
            while data:
                if body is None:
                    if (read := feed(data)) is None:
                        break
                    (head, data), content = read, b""
                    body = decoder(head.length)
                more, data = body.feed(data)
                content += more
                if body.done:
                    found.append((head, content))
                    body = None
    except (Refusal, Malformed):
        return found, True
    return [*found, (head, content)] if body and head.length == UNTIL_CLOSE else found, False


def fields_of(head):
    values = {name: getattr(head, name) for name in dir(head) if not name.startswith("_")}
    return {name: value for name, value in values.items() if not callable(value)}


def _however_cut(data, new_feed):
    def facts(messages, is_refused):
        return [(fields_of(head), body) for head, body in messages], is_refused

    whole = read_messages([data], new_feed())
    assert facts(*read_messages(cut(data, Random(data)), new_feed())) == facts(*whole)
    return whole[0]


def judged(judge, data, lines):
    """The head and content of the one message in `data`, whose fields must begin with `lines`."""
    judge.receive_data(data)
    head, content = judge.next_event(), b""
    written = [(name, value.strip(b" \t")) for name, _, value in (line.partition(b":") for line in lines)]
    assert head.headers.raw_items()[: len(lines)] == written
    assert all(_PLAIN_LENGTH.fullmatch(length) for length in fields.values(lines, b"content-length"))
    assert _START_LINE.fullmatch(data.partition(b"\r\n")[0])
    while isinstance(event := judge.next_event(), h11.Data):
        content += event.data
    assert event is h11.PAUSED or (isinstance(event, h11.EndOfMessage) and not event.headers)
    assert judge.trailing_data[0] == b""
    return head, content


def names_in(lines):
    return {line.partition(b":")[0].translate(fields.FOLD) for line in lines}


def check_requests(data):
    for head, body in _however_cut(data, lambda: RequestReader(LIMITS).feed):
        assert names_in(head.lines) & (fields.RESERVED | {b"authorization"}) <= fields.FRAMING
        assert head.target.startswith(b"/") and b"#" not in head.target
        lines = head.lines if head.authority else [b"Host: backend", *head.lines]
        head.target = RAW_BYTE.sub(b"_", head.target)
        sent = head.encode(head.target, lines, b"") + (chunk(body, True) if head.length < 0 else body)
        seen, content = judged(h11.Connection(h11.SERVER), sent, lines)
        assert (seen.method, seen.target, content) == (head.method, head.target, body)
        assert dict(seen.headers)[b"host"] == (head.authority or b"backend")


def check_replies(data):
    method = b"HEAD" if len(data) % 5 == 0 else b"GET"
    request, _ = RequestReader(LIMITS).feed(method + b" / HTTP/1.1\r\nHost: a\r\n\r\n")

    def new_feed():
        reader = ResponseReader(LIMITS)
        return lambda piece: reader.feed(piece, method)

    for head, body in _however_cut(data, new_feed):
        lines = head.lines[1:]
        names = {line.partition(b":")[0].lower() for line in lines}
        assert b"x-cell-cost" not in names_in(lines) and not names & fields.HOP_BY_HOP
        assert head.has_request_id == (b"x-request-id" in names)
        assert head.status not in (101, 204) or b"content-length" not in names  # RFC 9110 §8.6
        assert not (head.keep_alive and head.length == UNTIL_CLOSE)
        judge = h11.Connection(h11.CLIENT)
        judge.send(h11.Request(method=method, target="/", headers=[("Host", "a"), ("Upgrade", "websocket")]))
        judge.send(h11.EndOfMessage())
        sent = b"%b\r\n%b\r\n" % (b"\r\n".join(head.lines), framing_fields(request, head.status, head.length, True))
        if head.status != 101:
            sent += chunk(body, True) if head.length < 0 else body
        seen, content = judged(judge, sent, lines)
        assert (seen.status_code, content) == (head.status, b"" if head.status == 101 else body)


_CHUNKS = b'Transfer-Encoding: chunked\r\n\r\n3;x="y"\r\nabc\r\nA\r\n0\r\n\r\n12345\r\n0\r\nX-Cell-Cost: usd=1\r\n\r\n'
_HIDDEN = b"GET /closed HTTP/1.1\r\nHost: a\r\n\r\n"
_NEXT = b"GET /next?a=%2F HTTP/1.1\r\nHost: a\r\n\r\n"
_LINES = (
    b"Content-Length: 0|Content-Length: 5|Content-Length: 010|Content_Length: 3|Content-Length : 3|Host: b|A:|"
    b"Transfer-Encoding: chunked|Transfer-Encoding: identity|Transfer_Encoding: chunked|Connection: close|"
    b"Connection: content-length, host, x-request-id|Connection: HTTP/1.1 200 OK|Connection: upgrade|Upgrade: h2c|"
    b"Upgrade: websocket|Expect: 100-continue|X_Cell.Identity: me|X-Request-Id: 1|Proxy-Connection: close| folded|0"
)
_WORDS = (
    *(line + b"\r\n" for line in _LINES.split(b"|")),
    *b"\r\n|\r|\n|\t| |\0|\x0b|\x0c|\x7f|\x85|:|,|;|#|0|00000000000000000000|HTTP/1.0|HTTP/1.1|chunked".split(b"|"),
)

REQUESTS = Target(
    check_requests,
    (
        b"\r\nGET /a HTTP/1.1\r\nHost: A.test.:80 \r\nAuthorization: x\r\n\r\n" + _HIDDEN + _NEXT,
        b"POST /b HTTP/1.1\r\nHost: a\r\nContent-Length: %d\r\n\r\n%b%b" % (len(_HIDDEN), _HIDDEN, _NEXT),
        b"POST /closed HTTP/1.1\r\nHost: a\r\nContent-Length: %d\r\n\r\n%b%b" % (len(_NEXT), _NEXT, _NEXT),
        b"PUT /c HTTP/1.1\r\nHost: a\r\n" + _CHUNKS + _NEXT,
        b"GET http://a/d HTTP/1.0\r\nConnection: keep-alive\r\n\r\n" + _NEXT,
        b"GET /e HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n" + _HIDDEN,
    ),
    (*_WORDS, b"CONNECT", b"HEAD", b"http://b", b"*"),
)
REPLIES = Target(
    check_replies,
    (
        b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\nX-Request-Id: 7\r\n\r\nokHTTP/1.1 204\r\nA: b\r\n\r\n",
        b"HTTP/1.1 103 Hints\r\nLink: a\r\n\r\nHTTP/1.1 200 OK\r\n" + _CHUNKS,
        b"HTTP/1.0 304 Same\r\nConnection: keep-alive\r\nContent-Length: 9\r\n\r\nHTTP/1.0 200 OK\r\n\r\nto the end",
        b"HTTP/1.1 101 Go\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\nframes",
    ),
    (*_WORDS, b"100", b"101", b"204", b"304", b"099"),
)
