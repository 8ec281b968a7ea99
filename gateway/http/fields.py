"""Header rules. Fields travel as the lines that their sender wrote, without the line ending."""

from collections.abc import Container
from typing import Final
from urllib.parse import quote

# CGI, WSGI and PHP read X_Cell.Identity and X-Cell-Identity as one name, so names are compared in this form.
FOLD: Final = bytes(ord(chr(byte).lower()) if byte < 128 and chr(byte).isalnum() else ord("-") for byte in range(256))

# RFC 9110 §7.6.1. Trailer goes too, because trailers are not forwarded.
HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-connection proxy-authenticate proxy-authorization te trailer "
    b"transfer-encoding upgrade http2-settings".split()
)
# What earlier proxies say of a request, which only a trusted one may say.
FORWARDING = frozenset(
    b"forwarded x-real-ip x-forwarded-for x-forwarded-host x-forwarded-proto x-forwarded-prefix x-forwarded-port "
    b"x-forwarded-protocol x-forwarded-scheme x-forwarded-server x-forwarded-ssl x-forwarded-client-cert".split()
)
OURS = frozenset(b"x-cell-identity x-cell-assertion x-cell-cost x-request-id".split())
FRAMING = frozenset((b"host", b"content-length"))
RESERVED = HOP_BY_HOP | FORWARDING | OURS | FRAMING | {b"expect"}
# Those that a reader acts on. It passes every other field on as it came.
NOTED_IN_REQUEST: Final = RESERVED | {b"authorization"}
NOTED_IN_REPLY: Final = HOP_BY_HOP | {b"content-length", b"x-cell-cost", b"x-request-id"}

_VISIBLE = "".join(chr(code) for code in range(0x20, 0x7F) if chr(code) != "%")


def fold(name: str) -> bytes:
    return name.encode().translate(FOLD)


def options(value: bytes) -> list[bytes]:
    """The members of a case-insensitive list (RFC 9110 §5.6.1)."""
    return [member.strip() for member in value.lower().split(b",")]


def plain_length(digits: bytes) -> tuple[bytes, bytes]:
    """A Content-Length's digits and line with no leading zero, which some readers take for octal."""
    digits = digits.lstrip(b"0") or b"0"
    return digits, b"Content-Length: " + digits


def values(lines: list[bytes], name: bytes) -> list[bytes]:
    """The value of every field with this lower-case name."""
    start, end = name + b":", len(name) + 1
    return [line[end:].strip() for line in lines if line[:end].lower() == start]


def is_navigation(lines: list[bytes]) -> bool:
    """Whether a browser will show the reply as a page. Java accepts text/html by default, but not XHTML."""
    accepted, modes = b",".join(values(lines, b"accept")).lower(), values(lines, b"sec-fetch-mode")
    if modes:  # A browser sends this only to a secure origin.
        return modes == [b"navigate"] and b"json" not in accepted
    return accepted.startswith(b"text/html") and b"application/xhtml+xml" in accepted


def without(lines: list[bytes], folded: Container[bytes]) -> list[bytes]:
    return [line for line in lines if line.partition(b":")[0].translate(FOLD) not in folded]


def without_nominated(lines: list[bytes], connection: list[bytes]) -> list[bytes]:
    """Drop the fields that Connection names (RFC 9110 §7.6.1), but never one that frames the message."""
    named = set(connection) - FRAMING - HOP_BY_HOP - {b"close"}
    return [line for line in lines if line.partition(b":")[0].lower() not in named] if named else lines


def cookies(lines: list[bytes], name: bytes) -> list[bytes]:
    pairs = (pair.partition(b"=") for value in values(lines, b"cookie") for pair in value.split(b";"))
    return [value.strip().strip(b'"') for key, _, value in pairs if key.strip() == name]


def without_cookies(lines: list[bytes], names: Container[bytes]) -> list[bytes]:
    kept = []
    for line in lines:
        if line[:7].lower() != b"cookie:":
            kept.append(line)
        elif pairs := [pair for pair in line[7:].split(b";") if pair.partition(b"=")[0].strip() not in names]:
            kept.append(line[:7] + b";".join(pairs))
    return kept


def encode_value(text: str) -> str:
    """Text as a field value. Percent-decoding gives it back, so two texts never become one value."""
    value = quote(text, safe=_VISIBLE, errors="surrogatepass")
    if value.startswith(" ") or value.endswith(" "):  # A reader would trim these.
        value = value.replace(" ", "%20")
    return value
