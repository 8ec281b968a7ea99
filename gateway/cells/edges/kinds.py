"""The edges that find a cell from a request's head."""

from collections.abc import Mapping
from functools import partial
from hashlib import sha256

from gateway.auth import claims as claim
from gateway.auth import places
from gateway.auth.actor import Actor
from gateway.auth.authenticator import Authenticator, unknown_token
from gateway.auth.places import Hidden
from gateway.cells.edges.edge import Choice, Edge, EdgeRequest, unknown_tenant
from gateway.config import schema
from gateway.http import fields
from gateway.http.client import Client
from gateway.http.request import RequestHead
from gateway.policy.cors import Cors


def tenant_in(value: object) -> str | None:
    """None where there is no tenant at all. Raises Refusal for a value that is malformed or names several."""
    if value is None or value == []:
        return None
    if isinstance(value, list):
        value = next((member for member in value if isinstance(member, str)), None)
    elif isinstance(value, dict) and len(value) == 1:
        (value,) = value
    if isinstance(value, bool) or not (text := claim.text(value)):
        raise unknown_tenant()
    return text


def _find(claims: Mapping[str, object], name: str) -> object:
    """A path that runs into something of another shape is a malformed tenant, not a missing one. Raises Refusal."""
    found = claim.find(claims, name)
    parent = name.rpartition("/" if name.startswith("/") else ".")[0]
    if found is None and parent and name not in claims:
        above = _find(claims, parent)
        if above not in (None, []) and not isinstance(above, dict):
            raise unknown_tenant()
    return found


class ClaimEdge(Edge):
    @property
    def claim(self) -> str:
        return self.settings.claim or "org_id"

    def choose(self, request: EdgeRequest, head: RequestHead, peer: Client, now: float) -> Choice:
        caller = self.auth.identify(head, now, peer)
        if caller.sub is None or caller.verified is None:
            raise self.missing_credential()
        cell = request.members.find_tenant(tenant_in(_find(caller.verified.claims, self.claim)))
        return Choice(cell, partial(cell.auth.receive, caller, request.members.prefixes.get(cell.id, "")))

    def missing_credential(self) -> Exception:
        return self.auth.missing_credential()


class CredentialEdge(ClaimEdge):
    """A static token is its own cell's to verify. A local user is the edge's, and its `tenant` is like a claim."""

    claim = "tenant"

    def __init__(self, name: str, settings: schema.Edge, auth: Authenticator, cors: Cors | None) -> None:
        super().__init__(name, settings, auth, cors)
        self.hidden = Hidden.of(["bearer"])

    def choose(self, request: EdgeRequest, head: RequestHead, peer: Client, now: float) -> Choice:
        if (name := _token_name(head)) is None:
            return super().choose(request, head, peer, now)
        if name not in request.members:
            raise unknown_token()
        cell = request.members.find(name)
        return Choice(cell, partial(cell.auth.identify, head, now, peer))

    def knows(self, request: EdgeRequest, head: RequestHead, now: float) -> bool:
        return name in request.members if (name := _token_name(head)) else super().knows(request, head, now)

    def missing_credential(self) -> Exception:
        refusal = self.auth.missing_credential()
        or_basic = ", or use HTTP Basic" if self.auth.places else ""
        refusal.detail = f"Send a token as 'Authorization: Bearer TOKEN'{or_basic}."
        refusal.schemes = tuple(dict.fromkeys(("Bearer", *refusal.schemes)))
        return refusal


def _token_name(head: RequestHead) -> tuple[str, bytes] | None:
    return ("token", sha256(token).digest()) if (token := places.find(head, "bearer", (), None)) else None


class HeaderEdge(Edge):
    """It trusts the tenant that the caller names, and so is for development alone."""

    def __init__(self, name: str, settings: schema.Edge, auth: Authenticator, cors: Cors | None) -> None:
        super().__init__(name, settings, auth, cors)
        self._header = (settings.header or "X-Tenant").lower()
        self.hidden = Hidden.of((), [self._header])

    def choose(self, request: EdgeRequest, head: RequestHead, peer: Client, now: float) -> Choice:
        if len(sent := fields.values(head.lines, self._header.encode())) > 1:
            raise unknown_tenant()
        cell = request.members.find_tenant(sent[0].decode("latin-1") if sent else None)

        def identify() -> Actor:
            if (actor := cell.auth.identify(head, now, peer)).sub is None:
                cell.auth.check_edge_caller(None)
            return actor

        return Choice(cell, identify)
