"""The parts of the narrative around the credential: edge, cell, route, access and verdict."""

from dataclasses import fields

from gateway.auth import claims as claim
from gateway.auth.actor import Actor, Verified
from gateway.cells.cell import Cell
from gateway.cells.edges.edge import Members
from gateway.cells.edges.kinds import ClaimEdge, tenant_in
from gateway.cli.explain.dry_run import DryRun
from gateway.cli.explain.jwt_checks import passes
from gateway.cli.explain.transcript import Transcript, one_of, shown
from gateway.http.client import Network, within
from gateway.proxy.request import NO_ROUTE, Request
from gateway.refusal import ApiCall, LocalReply, Refusal

_ORIGINS = {"api": "the registry", "bundle": "the bundle"}
_OMITTED_FIELDS = ("x-request-id", "content-type", "cache-control")
_SHOWN_SEPARATELY = ("upstream", "route", "permissions")
MAX_BODY_SHOWN = 2000


def explain_network(request: Request, networks: tuple[Network, ...] | None, out: Transcript) -> None:
    if networks is not None:
        address = request.client.address(request.head)
        out.compare("network", one_of(map(str, networks)), f"{address} (see --from)", within(address, networks))


def explain_tenant(request: Request, members: Members, caller: Verified | None, out: Transcript) -> None:
    """How an edge gets from the caller to a cell."""
    edge = members.edge
    if isinstance(edge, ClaimEdge) and caller is not None and caller.source != "static":
        value = claim.find(caller.claims, edge.claim)
        expected = f"{edge.claim} to name an active cell that lists this edge"
        try:
            found = f"{shown(value)}, which leads to {members.find_tenant(tenant_in(value)).id}"
        except Refusal:
            out.compare("claim", expected, shown(value), False)
        else:
            out.compare("claim", expected, found, True)
    elif request.edge is not None and request.edge.names is not None:
        out.say("event", f"signed, and names {shown(dict(request.edge.names))}", request.cell is not None)
    elif edge.settings.kind == "header":
        out.say("header", f"{edge.settings.header or 'X-Tenant'} names the cell", request.cell is not None)


def explain_cell(request: Request, cell: Cell, dry_run: DryRun, out: Transcript) -> None:
    definition = dry_run.entries[cell.id].definition
    out.section("Cell")
    out.say("cell", f"{cell.id}, from {_ORIGINS.get(definition.origin, definition.layer.file)}", True)
    out.compare("state", shown("active"), shown(cell.settings.state), cell.settings.state == "active")
    explain_network(request, cell.settings.allow_from, out)
    if request.rules is not NO_ROUTE:
        _explain_route(request, cell, out)


def _explain_route(request: Request, cell: Cell, out: Transcript) -> None:
    rules = request.rules
    out.section("Route")
    out.say("path", request.path.decode("latin-1"))
    out.say("route", rules.route or "none matches", False if rules.deny else None)
    values = {
        one.name: getattr(rules, one.name) for one in fields(rules) if one.init and one.name not in _SHOWN_SEPARATELY
    }
    settings = (f"{name} = {shown(one)}" for name, one in values.items() if one and isinstance(one, int | str | tuple))
    out.say("rules", ", ".join(settings))
    for permission in rules.permissions if cell.policy is not None and not rules.public else ():
        out.say("policy", f"must allow the action {shown(permission.action)} on {shown(dict(permission.resource))}")


def explain_access(
    request: Request, cell: Cell, caller: Verified, prefix: str | None, dry_run: DryRun, out: Transcript
) -> None:
    """`prefix` is None unless an edge has verified the caller."""
    auth, actor = cell.auth, Actor(cell.id, caller, b"")
    if prefix and caller.issuer:
        actor.sub = f"{prefix}{caller.sub}"
    out.section("Access")
    out.say("actor", f"{shown(actor.sub)} ({actor.source}), with the roles {shown(actor.roles)}")
    if prefix is not None and (auth.config.allowed is not None or any(p.allowed is not None for p in auth.providers)):
        out.compare(
            "allowlist", "a name on the cell's lists", shown(actor.sub), passes(auth.check_edge_caller, actor.sub)
        )
    elif auth.config.allowed is not None:
        expected = f"a name in {cell.settings.auth.allowed_actors_path}"
        out.compare("allowlist", expected, shown(actor.sub), actor.sub in auth.config.allowed)
    if not dry_run.stored.is_read:
        out.say("revocation", "not known without the store")
    else:
        objection = auth.objection(actor)
        expected = "none of this actor" + (f" or of jti {shown(actor.token_id)}" if actor.token_id else "")
        out.compare("revocation", expected, f"one. {objection}" if objection else "none", objection is None)
    if request.rules is not NO_ROUTE:
        needed = request.rules.scopes
        expected = f"all of {shown(needed)}" if needed else "any"
        out.compare("scopes", expected, shown(actor.scopes), set(needed) <= set(actor.scopes))
        for roles in request.rules.roles:
            out.compare("roles", one_of(roles), shown(actor.roles), not set(roles).isdisjoint(actor.roles))


def explain_forwarding(request: Request, out: Transcript) -> None:
    assert request.cell is not None and request.actor is not None
    out.section("Verdict: forwarded")
    upstream = request.cell.upstreams[request.rules.upstream]
    version = " in HTTP/2" if upstream.protocol == "http2" and not request.head.is_websocket else ""
    out.say("backend", f"{', '.join(map(str, upstream.url))}{version} (not contacted)")
    for line in request.actor.fields.decode("latin-1").split("\r\n"):
        if line.startswith("X-Cell-Identity:"):  # The other fields may hold the cell's secrets.
            out.say("header", line)


def explain_local_reply(answer: LocalReply, out: Transcript) -> None:
    title, lines, body = answer.render(b"explain")
    if isinstance(answer, Refusal):
        out.section(f"Verdict: refused with {answer.status} {answer.reason}")
        out.say("detail", answer.detail)
    elif isinstance(answer, ApiCall):
        out.section("Verdict: answered by the gateway's own API, which spends none of the quota")
    else:
        out.section(f"Verdict: answered by the gateway with {answer.status} {title}")
    for line in filter(None, lines.decode("latin-1").split("\r\n")):
        if line.partition(":")[0].lower() not in _OMITTED_FIELDS:
            # A redirect repeats the query, where clients put credentials.
            out.say("header", line.partition("?")[0] if line.lower().startswith("location:") else line)
    if body and not isinstance(answer, Refusal):
        out.say("body", body[:MAX_BODY_SHOWN].decode(errors="replace").strip())
