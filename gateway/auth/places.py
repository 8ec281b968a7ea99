"""Where in a request a credential travels, and how it is kept from the backend."""

from collections.abc import Container, Iterable
from typing import Final, NamedTuple, Self

from gateway.http import fields, origins
from gateway.http.client import Client
from gateway.http.request import RequestHead, bad_request
from gateway.refusal import Refusal

_SAFE_METHODS = (b"GET", b"HEAD", b"OPTIONS")


def find(head: RequestHead, place: str, trusted: Container[bytes], client: Client | None) -> bytes:
    """The credential in "bearer", "basic", "header:NAME" or "cookie:NAME", or b"" if none is. Raises Refusal."""
    value = head.authorization or b""
    if place == "bearer":
        return value[7:].lstrip() if value[:7].lower() == b"bearer " else b""
    kind, _, name = place.encode().partition(b":")
    if kind == b"basic":
        found = [value[6:].lstrip()] if value[:6].lower() == b"basic " else []
    else:
        found = fields.values(head.lines, name) if kind == b"header" else fields.cookies(head.lines, name)
    if not found:
        return b""
    if len(set(found)) > 1:  # A sibling subdomain can plant a second cookie of the same name.
        raise bad_request("Send one credential, not several.")
    if kind != b"header" and (head.method not in _SAFE_METHODS or head.is_websocket):
        _check_origin(head, trusted, client, is_needed=kind == b"cookie")
    return found[0][7:].lstrip() if found[0][:7].lower() == b"bearer " else found[0]


def _check_origin(head: RequestHead, trusted: Container[bytes], client: Client | None, *, is_needed: bool) -> None:
    """A browser adds cookies and passwords by itself, and counts sibling subdomains, so other tenants, as one site.

    It sends Sec-Fetch-Site only to secure origins. There that decides, since a page with no referrer has Origin: null.
    """
    sites = [site.lower() for site in fields.values(head.lines, b"sec-fetch-site")]
    sent = [origins.canonical(origin) for origin in fields.values(head.lines, b"origin")]
    if sites in ([b"same-origin"], [b"none"]) or not (sites or sent or is_needed):
        return
    if len(sent) != 1 or not (sent[0] in trusted or (not sites and _is_own(sent[0], head, client))):
        raise Refusal("forbidden", "With this kind of credential, the request needs this host's own Origin.")


def _is_own(origin: bytes, head: RequestHead, client: Client | None) -> bool:
    """A request that reaches us in the clear may have had TLS as far as a load balancer."""
    schemes = (b"https://",) if client is not None and client.is_secure(head) else (b"https://", b"http://")
    return any(origin == origins.canonical(scheme + head.authority) for scheme in schemes)


class Hidden(NamedTuple):
    """What a backend is not shown."""

    fields: frozenset[bytes]  # Folded names.
    cookies: frozenset[bytes]
    authorization: bool

    @classmethod
    def of(cls, places: Iterable[str], more_fields: Iterable[str] = ()) -> Self:
        split = [place.partition(":")[::2] for place in places]
        names = frozenset(map(fields.fold, [*more_fields, *(name for kind, name in split if kind == "header")]))
        cookies = frozenset(name.encode() for kind, name in split if kind == "cookie")
        in_authorization = b"authorization" in names or any(kind in ("bearer", "basic") for kind, _ in split)
        return cls(names - {b"authorization"} or _NONE, cookies or _NONE, in_authorization)

    def joined(self, other: "Hidden") -> "Hidden":
        authorization = self.authorization or other.authorization
        return Hidden(self.fields | other.fields, self.cookies | other.cookies, authorization)

    def shown(self, head: RequestHead) -> list[bytes]:
        lines = head.lines
        if self.fields:
            lines = fields.without(lines, self.fields)
        if self.cookies:
            lines = fields.without_cookies(lines, self.cookies)
        if head.authorization is not None and not self.authorization:
            lines = [*lines, b"Authorization: " + head.authorization]
        return lines


_NONE: frozenset[bytes] = frozenset()
ONLY_AUTHORIZATION: Final = Hidden(_NONE, _NONE, True)
