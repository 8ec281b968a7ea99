"""One spelling for each host and each web origin, so that they can be compared."""

import re
from contextlib import suppress
from ipaddress import IPv6Address

_AUTHORITY = re.compile(rb"(.*?)\.?(?::([0-9]{0,5}))?", re.DOTALL)
_USUAL_PORTS = {b"http": 80, b"https": 443}


def split(authority: bytes) -> tuple[bytes, int | None]:
    """The host, in lower case and with no final dot, and the port if there is one."""
    host, port = _AUTHORITY.fullmatch(authority.lower()).groups()  # type: ignore[union-attr]
    if host.startswith(b"[") and host.endswith(b"]"):
        with suppress(ValueError):
            host = b"[%b]" % IPv6Address(host[1:-1].decode()).compressed.encode()
    return host, int(port) if port else None


def canonical(origin: bytes) -> bytes:
    """As a browser writes it (RFC 6454 §6.2)."""
    scheme, separator, authority = origin.lower().partition(b"://")
    host, port = split(authority)
    return scheme + separator + host + (b"" if port in (None, _USUAL_PORTS.get(scheme)) else b":%d" % port)
