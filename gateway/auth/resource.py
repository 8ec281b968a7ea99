"""Protected resource metadata (RFC 9728), by which an MCP client finds where to get a token.

Every URL in it comes from the cell's audiences, and none from the request.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import orjson

from gateway.config.schema import Oidc
from gateway.http import origins
from gateway.http.client import Client
from gateway.http.request import RequestHead
from gateway.refusal import LocalReply, Refusal

WELL_KNOWN = b"/.well-known/oauth-protected-resource"

_URL = re.compile(r"(https?://([A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\])(?::[0-9]+)?)(/[A-Za-z0-9._~!$&'()*+,;=:@%/-]*)?")
_OPEN = b"Access-Control-Allow-Origin: *\r\n"
_PREFLIGHT = _OPEN + b"Access-Control-Allow-Methods: GET\r\nAccess-Control-Allow-Headers: *, Authorization\r\n"
_DOCUMENT = _OPEN + b"Content-Type: application/json\r\nCache-Control: max-age=300\r\n"


def with_both_spellings(oidc: Oidc) -> Oidc:
    """Some clients add a "/" to a bare origin before they ask for a token, and some take it off."""
    bare = [url[1] for one in oidc.audience if (url := _URL.fullmatch(one)) and url[3] in (None, "/")]
    spellings = (origin + end for origin in bare for end in ("", "/"))
    return replace(oidc, audience=tuple(dict.fromkeys((*oidc.audience, *spellings))))


class Resource(NamedTuple):
    origin: bytes
    host: bytes
    path: bytes  # Empty for a bare origin.
    location: str  # Of its document.
    document: bytes

    def covers(self, path: bytes) -> bool:
        return (path + b"/").startswith(self.path.rstrip(b"/") + b"/")


def _describe(providers: Sequence[Oidc], scopes: Sequence[str]) -> Iterator[Resource]:
    # By origin and path, since both spellings of a bare origin have the one document (§3.1).
    found: dict[tuple[str, str], tuple[re.Match[str], list[str]]] = {}
    for oidc in providers:
        issuer = next((one for one in oidc.issuer if "://" in one), None)
        if issuer and oidc.token_from == "bearer":  # A client can use no other provider.
            for url in filter(None, map(_URL.fullmatch, oidc.audience)):
                found.setdefault((url[1], "" if url[3] in (None, "/") else url[3]), (url, []))[1].append(issuer)
    for (origin, path), (url, issuers) in found.items():
        servers = list(dict.fromkeys(issuers))
        document = {"resource": url[0], "authorization_servers": servers, "bearer_methods_supported": ["header"]}
        text = orjson.dumps(document | ({"scopes_supported": scopes} if scopes else {}))
        location, host = origin + WELL_KNOWN.decode() + path, origins.split(url[2].encode())[0]
        yield Resource(origins.canonical(origin.encode()), host, path.encode(), location, text)


class Resources:
    """The audiences of one cell that are URLs at or below its prefix."""

    def __init__(self, providers: Sequence[Oidc], scopes: Sequence[str], prefix: bytes) -> None:
        self.all = [one for one in _describe(providers, scopes) if (one.path + b"/").startswith(prefix + b"/")]

    def serve_metadata(self, head: RequestHead, client: Client) -> None:
        """Raises LocalReply if the path is under WELL_KNOWN."""
        if not is_metadata(head.path):
            return
        if head.method == b"OPTIONS":
            raise LocalReply(204, _PREFLIGHT)
        path = head.path.removeprefix(WELL_KNOWN)
        # Clients differ on whether they keep a final slash.
        found = [one for one in self._at(head) if one.path.rstrip(b"/") == path.rstrip(b"/")]
        if not found or head.method not in (b"GET", b"HEAD"):
            raise Refusal("not_found", "No resource is described here; a 401 names the document to GET.", fields=_OPEN)
        raise LocalReply(200, _DOCUMENT, max(found, key=lambda one: one.path == path).document)

    def challenge(self, refusal: Refusal, head: RequestHead, scopes: Sequence[str]) -> None:
        """Point a refused client to the document of the resource that it called (§5.1)."""
        near, path = self._at(head), head.path
        above = [one for one in near if one.covers(path)]
        if scopes:
            refusal.challenge["scope"] = " ".join(scopes)
        nearest = max(above, key=lambda one: (one.path == path, len(one.path)), default=near[0])
        refusal.challenge["resource_metadata"] = nearest.location

    def _at(self, head: RequestHead) -> list[Resource]:
        """Another proxy on the way may have changed the port or the host."""
        asked = [origins.canonical(scheme + head.authority) for scheme in (b"https://", b"http://")]
        return (
            [one for one in self.all if one.origin in asked]
            or [one for one in self.all if one.host == head.host]
            or self.all
        )

    def is_at(self, hosts: Sequence[str]) -> bool:
        """Whether some resource is on one of these hosts, which may be wildcards, or "" for any."""
        names = (one.host.decode() for one in self.all)
        return any(not {name, "*." + name.partition(".")[2], ""}.isdisjoint(hosts) for name in names)


def is_metadata(path: bytes) -> bool:
    return path.startswith(WELL_KNOWN) and path[len(WELL_KNOWN) :][:1] in (b"", b"/")
