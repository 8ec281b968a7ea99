"""Whatever frames come, the codec raises nothing and holds little, and h11 reads each request as we admitted it."""

from random import Random

import h11
import hpack

from gateway.http import http2
from gateway.http.body import chunk
from gateway.http.errors import Malformed
from gateway.http.http2_codec import CANCEL, MAX_STREAMS, PREFACE, Codec, Driver
from gateway.http.request import RequestReader
from gateway.refusal import Refusal
from tests.fuzz.framing import LIMITS, judged, names_in
from tests.fuzz.target import Target, cut
from tests.support.http2 import frame


def frames_of(text):
    """Messages are written as lines, so that a spoiled one still gets past HPACK.

    A line is a field, or `=DATA`, or `#` and a raw frame's type, flags and payload. An empty one ends the stream.
    """
    encoder, frames, stream = hpack.Encoder(), [], 1
    for message in text.split(b"\n\n"):
        lines = message.split(b"\n")
        fields = [tuple(line.replace(b"\\n", b"\n").partition(b" ")[::2]) for line in lines if line[:1] not in b"=#"]
        rest = [line for line in lines if line[:1] in (b"=", b"#")]
        frames.append(frame(1, 4 + (not rest), stream, encoder.encode(fields)))
        for at, line in enumerate(rest, 1):
            if line[0] == 61:
                frames.append(frame(0, at == len(rest), stream, line[1:]))
            elif len(line) > 2:
                frames.append(frame(line[1] % 11, line[2] % 16, stream * (line[1] < 128), line[3:]))
        stream += 2
    return b"".join(frames)


def _run(codec, wire, random, read):
    for piece in cut(wire, random):
        codec.receive(piece)
        codec.to_send()
        assert len(codec.streams) <= MAX_STREAMS
        while codec.changed:
            (stream := codec.changed.popleft()).is_changed = False
            if not stream.is_released:
                stream.on_change = list
                read(stream)
    codec.go_away()
    codec.to_send()
    codec.close("")
    assert not (codec.streams or codec.sending or codec.wide)


def check_requests(text):
    random = Random(text)

    def serve(stream):
        stream.widen(20_000)
        if random.random() < 0.1:
            stream.reset(CANCEL)
        if not stream.is_ended:
            return
        received, body = stream.head, stream.read()
        try:
            head = http2.read_request(RequestReader(LIMITS), received, len(body))
        except Refusal:
            http2.unread_request(received)
        else:
            sent = head.encode(head.target, head.lines, b"", chunk(body, True) if head.length < 0 else body)
            seen, content = (
                judged(h11.Connection(h11.SERVER), sent, head.lines) if head.target.isascii() else (head, body)
            )
            assert (seen.method, seen.target, content) == (dict(received)[b":method"], dict(received)[b":path"], body)
            assert not names_in(head.lines) & {b"transfer-encoding", b"connection", b"x-cell-identity"}
        stream.send_interim(b"100")
        stream.send_reply([(b":status", b"200")], False)
        stream.send(bytes(random.choice((0, 70_000))), True, random.choice(((), [(b"a", b"b")])))
        stream.release()

    _run(Codec(Driver(), LIMITS, MAX_STREAMS), PREFACE + frame(4, 0, 0) + frames_of(text), random, serve)


def check_replies(text):
    def relay(stream):
        stream.send(b"more", False)
        if not stream.is_ended:
            return
        body = stream.read()
        try:
            head = http2.read_reply(stream.head, b"POST", LIMITS)
        except Malformed:
            pass
        else:
            framing = b"Transfer-Encoding: chunked\r\n" if head.length < 0 else b""
            sent = b"\r\n".join([*head.lines, framing, chunk(body, True) if framing else body])
            (judge := h11.Connection(h11.CLIENT)).send(h11.Request(method="GET", target="/", headers=[("Host", "a")]))
            assert judged(judge, sent, head.lines[1:])[1] == body
        stream.reset(CANCEL)
        stream.release()

    codec = Codec(Driver(), LIMITS, 0)
    for _ in range(3):
        codec.request(
            [(b":method", b"POST"), (b":scheme", b"http"), (b":path", b"/"), (b":authority", b"a")], False
        ).on_change = list
    codec.to_send()
    _run(codec, frame(4, 0, 0) + frames_of(text), Random(text), relay)


_START = b":scheme http\n:authority acme.test\n"
_WORDS = [
    *(b"\r", b"\\n", b"\0", b" ", b":", b"\t", b"\xff", b"\n\n", b"=abc\n", b"=\n", b"#\x03\x00\0\0\0\x08\n"),
    *(b"#\x87\x00\0\0\0\0\0\0\0\0\n", b"#\x08\x00\x7f\xff\xff\xff\n", b"#\x84\x00\0\x04\0\0\0\0\n", b"#\x01\x05\n"),
    *(b"content-length 3\n", b"content-length 003\n", b"transfer-encoding chunked\n", b"transfer_encoding chunked\n"),
    *(b"host other\n", b"cookie c=3\n", b"x-cell-identity 1\n", b"connection close\n", b":path /closed\n"),
    *(b"x a\r\\ny: b\n", b":status 100\n", b":status 204\n", b"content-type application/grpc\n"),
]
REQUESTS = Target(
    check_requests,
    [
        b":method GET\n:path /a?b\n%bcookie a=1\ncookie b=2\n\n:method GET\n:path /closed\n%bx 1" % (_START, _START),
        b":method POST\n:path /\n%bcontent-length 3\n=a\n=bc\n\n:method PUT\n:path /p\n%b=abc" % (_START, _START),
        b":method POST\n:path /s/m\n%bcontent-type application/grpc\nte trailers\ngrpc-timeout 9S\n=\0\0\0\0\0"
        % _START,
    ],
    _WORDS,
)
REPLIES = Target(
    check_replies,
    [b":status 200\ncontent-length 3\n=abc\n\n:status 204\nx 1\n\n:status 599\nx-cell-cost tokens=1\n=a\n=b"],
    _WORDS,
)
