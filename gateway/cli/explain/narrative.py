"""One explanation, from top to bottom. The pipeline decides first; the narrative only describes."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from hashlib import sha256
from logging.handlers import BufferingHandler

from gateway.auth import places
from gateway.auth.authenticator import Authenticator
from gateway.catalog.loader import open_catalog
from gateway.cells.cell import Cell
from gateway.cells.edges.edge import EdgeRequest, Members
from gateway.cli.explain import sections
from gateway.cli.explain.credential import choose_place, explain_credential
from gateway.cli.explain.dry_run import DryRun
from gateway.cli.explain.quota import explain_quota
from gateway.cli.explain.request_input import RequestInput
from gateway.cli.explain.store_view import open_to_read
from gateway.cli.explain.transcript import Transcript, shown
from gateway.config.layers import ConfigError
from gateway.http.client import Client
from gateway.http.request import RequestHead, RequestReader, bad_request
from gateway.proxy.request import Request
from gateway.refusal import LocalReply, Refusal

MAX_LOGGED = 100


async def explain(path: str, given: RequestInput, *, is_dev: bool = False) -> tuple[str, bool]:
    """The narrative, and whether the request would be forwarded. Raises UserError."""
    catalog, out = open_catalog(path, is_dev=is_dev), Transcript()
    if catalog.fatal_faults:
        raise ConfigError(catalog.all_faults)
    out.secrets |= {given.credential, given.credential.partition(":")[2]}
    out.section("Request")
    host = next(value for name, value in given.headers if name.lower() == "host")
    where = f"{given.scheme}://{host}{given.target.partition('?')[0]}"
    out.say("request", f"{given.method} {where} from {given.peer}")
    async with open_to_read(catalog.settings) as stored:
        with _including_warnings(out):
            outcome = await _explain_decision(given, await DryRun.build(catalog, stored, out), out)
    if isinstance(outcome, LocalReply):
        sections.explain_local_reply(outcome, out)
    else:
        sections.explain_forwarding(outcome, out)
    if stored.is_down:
        out.say("caution", "this is what a gateway that cannot reach its store would do")
    return str(out), not isinstance(outcome, LocalReply)


async def _explain_decision(given: RequestInput, dry_run: DryRun, out: Transcript) -> Request | LocalReply:
    client = Client(given.peer, given.scheme.encode(), dry_run.cells.settings.trusted_proxies)
    try:
        head = _read(given.head(), dry_run)
        found = _resolve(head, dry_run)
        auth = _first_authenticator(found, head, client)
        if given.credential:
            head = _read(given.head(choose_place(given.credential, auth, _is_static(given, found))), dry_run)
    except Refusal as refusal:
        return refusal
    if auth is not None and (given.credential or len(given.headers) > 1):
        await dry_run.load_keys(one.keys for one in auth.providers)
    request = Request(head, client)
    answer = await dry_run.decide(request, given.body)

    if request.edge is not None:
        await _explain_edge(request, request.edge.members, dry_run, out)
    elif request.cell is not None:
        await _explain_within_cell(request, request.cell, dry_run, out)
    elif isinstance(answer, Refusal):
        _explain_no_cell(head, dry_run, out)
    if request.cell is not None:
        await explain_quota(request, dry_run, out)
    return answer or request


def _read(data: bytes, dry_run: DryRun) -> RequestHead:
    if (found := RequestReader(dry_run.cells.settings).feed(data)) is None:
        raise bad_request("The request's head is incomplete.")
    return found[0]


def _resolve(head: RequestHead, dry_run: DryRun) -> Cell | Members | None:
    try:
        return dry_run.cells.index.resolve(head.host, head.path)
    except Refusal:
        return None


def _first_authenticator(found: Cell | Members | None, head: RequestHead, client: Client) -> Authenticator | None:
    if not isinstance(found, Members):
        return found.auth if found else None
    if found.edge.settings.kind == "header":
        with suppress(Refusal):
            return found.edge.choose(EdgeRequest(found), head, client, time.time()).cell.auth
    return found.edge.auth


def _is_static(given: RequestInput, found: Cell | Members | None) -> bool:
    digest = sha256(given.credential.encode()).digest()
    return ("token", digest) in found if isinstance(found, Members) else bool(found and digest in found.token_digests)


async def _explain_within_cell(request: Request, cell: Cell, dry_run: DryRun, out: Transcript) -> None:
    sections.explain_cell(request, cell, dry_run, out)
    out.section("Credential")
    if caller := await explain_credential(request, cell.auth, dry_run, out):
        sections.explain_access(request, cell, caller, None, dry_run, out)


async def _explain_edge(request: Request, members: Members, dry_run: DryRun, out: Transcript) -> None:
    edge, caller = members.edge, None
    kind, has_bearer = edge.settings.kind, bool(places.find(request.head, "bearer", (), None))
    out.section("Edge")
    out.say("edge", f"{edge.name}, of the kind {shown(kind)}", True)
    sections.explain_network(request, edge.settings.allow_from, out)
    is_the_cells = kind == "header" or (kind == "credential" and has_bearer)
    if kind == "credential" and has_bearer:
        found = f"one of {request.cell.id}'s" if request.cell else "none that was accepted"
        out.compare("token", "a static token of an active cell that lists this edge", found, bool(request.cell))
    elif edge.auth.places:
        caller = await explain_credential(request, edge.auth, dry_run, out)
    sections.explain_tenant(request, members, caller, out)
    if request.cell is None:
        return
    if is_the_cells:
        await _explain_within_cell(request, request.cell, dry_run, out)
        return
    sections.explain_cell(request, request.cell, dry_run, out)
    if caller is not None:
        sections.explain_access(request, request.cell, caller, members.prefixes.get(request.cell.id, ""), dry_run, out)


def _explain_no_cell(head: RequestHead, dry_run: DryRun, out: Transcript) -> None:
    host = head.host.decode()
    out.section("Cell")
    out.say("cell", f"none serves the host {shown(host)} at this path", False)
    names = {host, f"*.{host.partition('.')[2]}", ""}
    near = [one for one in dry_run.cells.index.cells.values() if not names.isdisjoint(one.settings.own_hosts)]
    for cell in near[:10]:
        prefix = f" under {cell.settings.prefix}" if cell.prefix else ""
        out.say("near", f"{cell.id} has this host{prefix}, and is {cell.settings.state}")


@contextmanager
def _including_warnings(out: Transcript) -> Iterator[None]:
    """What the gateway would log, such as why keys cannot be fetched, belongs in the narrative."""
    logger, kept = logging.getLogger("gateway"), BufferingHandler(MAX_LOGGED)
    kept.setLevel(logging.WARNING)
    logger.addHandler(kept)
    try:
        yield
    finally:
        logger.removeHandler(kept)
    if kept.buffer:
        out.section("Log")
    for record in kept.buffer:
        out.say(record.levelname.lower(), record.getMessage())
