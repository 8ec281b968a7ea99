"""Who is on the other end of a connection, and what the backend is told of them."""

from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address
from typing import Any

from gateway.http import fields
from gateway.http.request import RequestHead

Network = IPv4Network | IPv6Network

_REWRITTEN = (b"x-forwarded-for", b"x-forwarded-host", b"x-forwarded-proto", b"x-forwarded-prefix")
_MAX_HOPS = 32


def _parse(text: str) -> IPv4Address | IPv6Address | None:
    if text.startswith("[") or text.count(":") == 1:  # Some load balancers add the port.
        text = text[1:].partition("]")[0] if text.startswith("[") else text.partition(":")[0]
    try:
        address = ip_address(text.partition("%")[0])
    except ValueError:
        return None
    return (address.ipv4_mapped or address) if isinstance(address, IPv6Address) else address


def within(address: str, networks: tuple[Network, ...]) -> bool:
    parsed = _parse(address)
    return parsed is not None and any(parsed in network for network in networks)


def network_of(address: str) -> str:
    """One subscriber has a whole IPv6 /64."""
    try:
        return str(IPv6Network((address, 64), strict=False)) if ":" in address else address
    except ValueError:
        return address


class Client:
    def __init__(self, peer: str, scheme: bytes, trusted_proxies: tuple[Network, ...]) -> None:
        self.peer = peer.removeprefix("::ffff:")
        self.scheme = scheme
        self.is_trusted = bool(trusted_proxies) and within(peer, trusted_proxies)
        self.certificate: dict[str, Any] | None = None  # Where the listener asks for one.
        self.server_name: bytes | None = None  # That chose the certificate. None with no TLS.
        self._trusted_proxies = trusted_proxies
        self._fields = b"X-Forwarded-For: %b\r\nX-Forwarded-Proto: %b\r\n" % (self.peer.encode(), scheme)

    def address(self, head: RequestHead) -> str:
        """The nearest hop that is not a trusted proxy. Whatever lies beyond it, it could have made up."""
        address = self.peer
        if self.is_trusted and head.forwarding:
            for hop in b",".join(fields.values(head.forwarding, b"x-forwarded-for")).split(b",")[::-1][:_MAX_HOPS]:
                if hop := hop.strip():
                    address = str(_parse(hop.decode("latin-1")) or "unknown")
                    if not within(address, self._trusted_proxies):
                        break
        return address

    def is_secure(self, head: RequestHead) -> bool:
        """Whether the client used TLS, to us or to a trusted proxy."""
        said = fields.values(head.forwarding, b"x-forwarded-proto") if self.is_trusted and head.forwarding else None
        return (fields.options(said[0])[0] if said else self.scheme) in (b"https", b"wss")

    def forwarding_fields(self, head: RequestHead, prefix: bytes) -> bytes:
        if head.forwarding is None or not self.is_trusted:
            lines, host = self._fields, head.authority
        else:
            hops, host, scheme, outer = (b", ".join(fields.values(head.forwarding, name)) for name in _REWRITTEN)
            hops = b"%b, %b" % (hops, self.peer.encode()) if hops else self.peer.encode()
            lines = b"".join(line + b"\r\n" for line in fields.without(head.forwarding, _REWRITTEN))
            lines += b"X-Forwarded-For: %b\r\nX-Forwarded-Proto: %b\r\n" % (hops, scheme or self.scheme)
            host, prefix = host or head.authority, outer.rstrip(b"/") + prefix
        if prefix:
            lines += b"X-Forwarded-Prefix: %b\r\n" % prefix
        return b"".join([lines, b"X-Forwarded-Host: ", host, b"\r\n"]) if host else lines
