"""The ways in which backends read one path.

Paths are forwarded untouched, so a rule about a path has to hold for whatever a backend makes of it: some decode
%2F or take a backslash for a slash, merge slashes, drop ;parameters or a final slash, or ignore letter case.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import compress
from typing import Final
from urllib.parse import unquote_to_bytes

from gateway.http.request import bad_request
from gateway.refusal import Refusal

MAX_SEGMENTS = 128  # In an unusual path, each of which is decoded several times.

is_unusual: Final = re.compile(rb"[%;\\\x80-\xff]|/[./]").search

# Python and Node trim these from the end of a path. The last two are the first two as lone bytes.
_TRIMMED = "\x85\xa0\ufeff" + b"\x85\xa0".decode(errors="surrogateescape")
_SEPARATOR = re.compile(rb"[/\\]")
_PARAMETERS = re.compile(rb";[^/]*")


def bare(segment: bytes) -> bytes:
    """As much of a segment as some backends read."""
    return segment.partition(b";")[0].partition(b"\0")[0]


# What backends take a decoded segment's value to be.
VALUES: tuple[Callable[[bytes], bytes], ...] = (bytes, lambda segment: segment.partition(b";")[0], bare)


def _segment(decoded: bytes) -> bytes:
    # Java and .NET match some letters outside ASCII, such as the Kelvin sign, to ASCII ones.
    name = bare(decoded).decode(errors="surrogateescape").rstrip(_TRIMMED).upper().casefold()
    name = name.encode(errors="surrogateescape").decode(errors="replace")
    name = name.replace("i\u0307", "i")  # Python folds a dotted capital I to these two, and Java to a plain i.
    return name.encode().replace(b"/", b"%2f")


def readings(path: bytes) -> list[bytes]:
    """The path in canonical form, once for each way to find its segments. The first takes its slashes as written.

    A canonical form is decoded, in lower case, with no parameters and no final slash; the root is empty.
    """
    if not is_unusual(path):
        return [path.lower().rstrip(b"/")]
    return list(dict.fromkeys(reading for reading, _ in segmentations(path)))


def segmentations(path: bytes) -> list[tuple[bytes, Sequence[bytes]]]:
    """Each reading, with the segments that it is made of: decoded, and otherwise as they were sent."""
    if sum(map(path.lower().count, (b"/", b"\\", b"%2f", b"%5c"))) > MAX_SEGMENTS:
        raise Refusal("target_too_long", f"Send a path of at most {MAX_SEGMENTS} segments.")
    found: list[tuple[bytes, Sequence[bytes]]] = []
    name_of = cache(_segment)  # The splits share most of their segments.
    for split in dict.fromkeys(map(tuple, _splits(path[1:]))):
        names = list(map(name_of, split))
        if b".." in names or b"." in names:
            raise bad_request("The path has a '.' or '..' segment; send it resolved.")
        ways = [names]
        if names.count(b"") > split.count(b""):
            # A segment such as ";x" is nothing to some backends, and fills a {name} for the rest.
            ways += [
                [name or (read(part) and b";") for name, part in zip(names, split, strict=True)] for read in VALUES
            ]
        for segments in ways:
            found.append((b"/".join([b"", *segments]).rstrip(b"/"), split))
            found.append((b"/".join([b"", *filter(None, segments)]), list(compress(split, segments))))
    return found


def _splits(path: bytes) -> Iterator[list[bytes]]:
    decode = cache(unquote_to_bytes)
    # A servlet container drops each segment's parameters, and Fastify 4 takes the first ';' for the end of the path.
    for spelling in dict.fromkeys((path, _PARAMETERS.sub(b"", path), path.partition(b";")[0])):
        yield (parts := list(map(decode, spelling.split(b"/"))))
        if b"\\" in spelling:  # WHATWG URL parsers take it for a slash before they decode.
            yield list(map(decode, _SEPARATOR.split(spelling)))
        whole = b"/".join(parts)
        for decoded in dict.fromkeys((whole, whole.partition(b"\0")[0])):  # A string in C ends at a NUL.
            yield decoded.split(b"/")
            yield _SEPARATOR.split(decoded)


def ambiguous() -> Exception:
    return bad_request(
        "The path can be read in more than one way; send it with no ';' and no doubled or encoded slash."
    )
