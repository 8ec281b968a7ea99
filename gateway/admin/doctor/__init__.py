"""The onboarding gate: whether a cell is fit to serve, and if not, why."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial

from gateway.admin.doctor.check import Check, check_expiry
from gateway.admin.doctor.hop import HopCheck
from gateway.auth.assertion import Signer
from gateway.auth.fetch import fetch_keys
from gateway.auth.oidc import Provider
from gateway.catalog.live import LiveCatalog
from gateway.cells.cell import Cell
from gateway.cells.shared import Tls, TlsAndKeyCache
from gateway.config.inputs import Inputs
from gateway.config.layers import Fault
from gateway.config.redaction import scrub
from gateway.config.schema import Server
from gateway.config.tables import Table
from gateway.errors import UserError
from gateway.records.size_limit import eviction_warning
from gateway.store.interface import StoreError

MAX_AT_ONCE = 8  # Of one cell's providers and backends.
TOTAL_SECONDS = 60


async def examine(cell_id: str, cell: Cell | None, cells: LiveCatalog, faults: Sequence[Fault] = ()) -> Table:
    checks = [Check("config", cell_id, "failed", str(fault)) for fault in faults]
    if cell is not None:
        checks = checks or [Check("config", cell_id, "passed", "it is valid, and its secrets and files load")]
        checks += await _over_the_network(cell, cells.settings.server, await cells.signer(cell))
        for subject, tls in (("upstream.cert and upstream.ca", cell.upstream_tls), ("tls.cert", cell.own_tls)):
            checks += [check_expiry(subject, tls.expires)] if tls else []
        checks += [_check_about(cell, name) for name in cell.settings.required_about]
    with suppress(StoreError):
        if warning := eviction_warning(await cells.store.memory()):
            checks.append(Check("store", "maxmemory-policy", "warning", warning))
    return {
        "id": cell_id,
        "passed": all(check.result in ("passed", "waived", "warning") for check in checks),
        "checks": [{name: scrub(text) for name, text in check._asdict().items()} for check in checks],
    }


def must_pass(old: Cell | None, new: Cell) -> bool:
    """Whether this change needs the gate."""

    def examined(cell: Cell) -> object:
        settings = cell.settings
        return settings.state, cell.upstreams, settings.auth.oidc, settings.tier, settings.about

    return new.settings.state == "active" and (old is None or examined(old) != examined(new))


async def _over_the_network(cell: Cell, server: Server, signer: Signer) -> list[Check]:
    at_once = asyncio.Semaphore(MAX_AT_ONCE)

    async def limited(job: Callable[[], Awaitable[list[Check]]]) -> list[Check]:
        async with at_once:
            return await job()

    try:
        no_cert_tls = await asyncio.to_thread(_without_certificate, cell)
    except UserError as error:  # The CA has expired since the cell was built.
        return [Check("mtls", "upstream.ca", "failed", str(error))]
    backends = dict.fromkeys(
        (origin, one.server_name, one.protocol == "http2") for one in cell.upstreams for origin in one.url
    )
    jobs = [partial(_check_keys, provider) for provider in cell.auth.providers]
    jobs += [partial(HopCheck(cell, *backend, server, signer).examine, no_cert_tls) for backend in backends]
    try:
        async with asyncio.timeout(TOTAL_SECONDS):
            return [check for some in await asyncio.gather(*map(limited, jobs)) for check in some]
    except TimeoutError:
        text = f"its providers and backends took over {TOTAL_SECONDS} s in all; check that each can be reached"
        return [Check("mtls", cell.id, "failed", text)]


def _without_certificate(cell: Cell) -> Tls | None:
    if not (cell.upstream_tls and (ca := cell.settings.upstream.ca)):
        return None
    inputs = Inputs(None, material=cell.blueprint.material)
    return TlsAndKeyCache().client_tls(inputs, ca, with_http2=cell.upstream_tls.for_http2 is not None)


async def _check_keys(provider: Provider) -> list[Check]:
    issuer, source = provider.settings.issuer[0], provider.keys.source
    try:
        keys = await fetch_keys(source) if source else provider.keys.keys
    except UserError as error:
        text = f"keys from {source} cannot be fetched: {error}; check issuer, jwks_uri and jwks_ca"
        return [Check("keys", issuer, "failed", text)]
    return [Check("keys", issuer, "passed", f"{len(keys)} loaded from {source or 'its file'}")]


def _check_about(cell: Cell, name: str) -> Check:
    value = cell.settings.about.get(name, "")
    if value.lower() in ("", "false"):
        text = f"required_about names it, and it is {'false' if value else 'missing'}; set about.{name}"
        return Check("about", name, "failed", text)
    return Check("about", name, "passed", "it is given")
