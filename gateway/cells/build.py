"""Build a Cell from its layers, or say everything that is wrong with them."""

from collections.abc import Sequence
from dataclasses import fields, replace
from functools import lru_cache

from gateway.admission.rate import burst_of
from gateway.auth.authenticator import Authenticator
from gateway.auth.places import ONLY_AUTHORIZATION, Hidden
from gateway.cells.backend_fields import build_fields
from gateway.cells.cell import Blueprint, Cell
from gateway.cells.report import FaultReport
from gateway.cells.shared import Tls, TlsAndKeyCache
from gateway.cells.sinks import build_sinks
from gateway.cells.steps import build_steps
from gateway.cells.verifiers import build_auth_config, build_cors, build_resources
from gateway.config.inputs import Inputs
from gateway.config.layers import ConfigError, Fault, InvalidTable, Layer, validate
from gateway.config.schema import CellSettings, RouteUpstream, Upstream
from gateway.config.sources import cell_table
from gateway.config.tables import Key
from gateway.config.values import Origin
from gateway.errors import UserError
from gateway.http import http2_codec
from gateway.policy.decisions import Policy
from gateway.policy.engine import language
from gateway.policy.https_redirect import HttpsRedirect
from gateway.policy.reply_urls import ReplyUrls
from gateway.policy.routes import Routes

_LIMITS = ("rate", "in_flight", "budgets", "actor_rate", "actor_in_flight", "actor_budgets")


class FaultyCell(ConfigError):
    def __init__(self, faults: list[Fault], draft: Cell | None) -> None:
        super().__init__(faults)
        self.draft = draft  # Never served, but its address is known, so its clashes can be reported too.


def _settings(cell_id: str, layers: Sequence[Layer], report: FaultReport) -> CellSettings:
    """Faulty tables are reported and left out, so that the others can still be checked."""
    table = cell_table(cell_id, layers)
    try:
        return validate(table, CellSettings, layers)
    except InvalidTable as error:
        report.faults += error.faults
        report.unreadable = error.parts
    readable = {name: value for name, value in table.items() if name not in report.unreadable}
    return validate({"upstream": {"url": ["unix:/"]}} | readable, CellSettings, layers)


def build_cell(cell_id: str, layers: Sequence[Layer], inputs: Inputs, shared: TlsAndKeyCache) -> Cell:
    """Raises FaultyCell."""
    report = FaultReport(layers)
    settings = _settings(cell_id, layers, report)
    upstream = settings.upstream
    _check_quota(settings, report)
    _check_routes(settings, report)
    cors = build_cors(settings.cors, report)
    auth_config = build_auth_config(cell_id, settings, cors, inputs, shared, report)
    if layers[-1].holds(("required_about",)):
        report.fault("required_about", text="a cell cannot set its own gate; move this to its tier or to [defaults]")
    of_routes = [_of_route(upstream, route.upstream) for route in settings.routes]
    upstreams = (upstream, *(one for at, one in enumerate(of_routes) if one != upstream and one not in of_routes[:at]))
    with_http2 = any(one.protocol == "http2" for one in upstreams)
    if with_http2 and not http2_codec.IS_INSTALLED:
        report.fault("upstream", "protocol", text=http2_codec.MISSING)
    upstream_tls = _upstream_tls(settings, with_http2, inputs, shared, report)
    own_tls = None
    if settings.tls:
        with report.at("tls"):
            own_tls = shared.server_tls(inputs, settings.tls.cert, settings.tls.key)
        if settings.prefix:
            report.fault("tls", text="prefix cells share a host, and so its certificate; set it in server.tls")
    report.warn_of_expiry(upstream_tls, "upstream", "cert")
    report.warn_of_expiry(own_tls, "tls", "cert")

    auth = Authenticator(cell_id, auth_config, build_fields(settings, inputs, report))
    replaced = [name for name, value in (("host", upstream.host), ("authorization", upstream.bearer)) if value]
    hidden = _hidden(() if upstream.forward_token else auth.places or ("bearer",), (*upstream.headers, *replaced))
    policy, resources = _policy(cell_id, settings, inputs, report), build_resources(settings, report)
    routes = Routes(
        settings.routes, settings.max_body, map(upstreams.index, of_routes), has_policy=bool(settings.policy)
    )
    redirect = HttpsRedirect(settings.https_redirect, routes, auth.is_open) if settings.https_redirect else None
    cell = Cell(
        id=cell_id,
        blueprint=Blueprint(cell_id, tuple(layers), inputs.material),
        settings=settings,
        prefix=(settings.prefix or "").encode(),
        routes=routes,
        auth=auth,
        upstreams=upstreams,
        upstream_tls=upstream_tls,
        own_tls=own_tls,
        hidden=hidden,
        steps=build_steps(settings.allow_from, redirect, resources, cors),
        edge_steps=build_steps(settings.allow_from, redirect),
        filters=tuple(filter(None, (cors, _reply_urls(settings.prefix, upstreams)))),
        edge_filters=tuple(filter(None, [_reply_urls(None, upstreams)])),
        policy=policy,
        resources=resources,
        host=(upstream.host or "").encode(),
        is_asserted=upstream.assertion,
        sinks=build_sinks(cell_id, settings.notify, inputs, report),
        warnings=tuple(report.warnings),
    )
    if report.faults:
        raise FaultyCell(report.faults, None if report.unreadable & {"hosts", "prefix"} else cell)
    return cell


@lru_cache(maxsize=256)
def _hidden(places: tuple[str, ...], more_fields: tuple[str, ...]) -> Hidden:
    hidden = Hidden.of(places, more_fields)
    return ONLY_AUTHORIZATION if hidden == ONLY_AUTHORIZATION else hidden


def _reply_urls(prefix: str | None, upstreams: Sequence[Upstream]) -> ReplyUrls | None:
    upstream = upstreams[0]
    if not (upstream.rewrite_replies and (prefix or upstream.host)):
        return None
    names = [origin.authority for one in upstreams for origin in one.url] + ([upstream.host] if upstream.host else [])
    return ReplyUrls((prefix or "").encode(), map(str.encode, names))


def _policy(cell_id: str, settings: CellSettings, inputs: Inputs, report: FaultReport) -> Policy | None:
    if (policy := settings.policy) is None:
        if actions := [index for index, route in enumerate(settings.routes) if route.action]:
            report.warn("routes", actions[0], "action", text="only a policy looks at this, and the cell has none")
        return None
    for index, route in enumerate(settings.routes):
        if _repeats_a_name(route.path):
            report.fault("routes", index, "path", text="has one {name} twice, so a policy would miss one; rename it")
    with report.at("policy"):
        if (name := policy.engine or policy.file.rpartition(".")[2].lower()) not in ("cedar", "rego"):
            raise UserError('end the name in .cedar or .rego, or set policy.engine = "cedar" or "rego"')
        return Policy(cell_id, name, inputs.file(policy.file, language(name).checked))
    return None


def _of_route(upstream: Upstream, own: RouteUpstream | None) -> Upstream:
    if own is None:
        return upstream
    if own.protocol not in (None, upstream.protocol):
        upstream = replace(upstream, health=None)
    values = {field.name: getattr(own, field.name) for field in fields(own)}
    return replace(upstream, **{name: value for name, value in values.items() if value is not None})


def _check_quota(settings: CellSettings, report: FaultReport) -> None:
    quota = settings.quota
    for kind, burst, rate in (("", quota.burst, quota.rate), ("actor_", quota.actor_burst, quota.actor_rate)):
        if burst and not rate:
            report.fault("quota", f"{kind}burst", text=f"means nothing without a rate; add quota.{kind}rate")
    github = settings.github
    limits = [name for name in _LIMITS if getattr(quota, name)]
    if limits and quota.enforce and (github.repositories or github.installations or github.organizations):
        text = "GitHub does not send a refused webhook again, so one over this limit is lost; see quota.enforce"
        report.warn("quota", limits[0], text=text)
    for key, budgets in (("budgets", quota.budgets), ("actor_budgets", quota.actor_budgets)):
        if len({budget.name for budget in budgets}) < len(budgets):
            report.fault("quota", key, text="two budgets have the same unit and period; keep one")


def _check_routes(settings: CellSettings, report: FaultReport) -> None:
    quota = settings.quota
    own_rates = [(quota.rate, quota.burst), (quota.actor_rate, quota.actor_burst)]
    for index, route in enumerate(settings.routes):
        rates = [*own_rates, (quota.public_rate if route.public else None, None)]
        if route.cost > (most := min((burst_of(rate, burst) for rate, burst in rates if rate), default=route.cost)):
            text = f"more than a burst of {most}, so no request would fit; raise the burst"
            report.fault("routes", index, "cost", text=text)
        if route.public + route.deny + bool(route.scopes or route.roles or route.action) > 1:
            text = "public, deny and scopes, roles or an action contradict each other; keep one"
            report.fault("routes", index, text=text)
        if _repeats_a_name(route.path):
            report.fault("routes", index, "path", text="has one {name} twice; give each segment its own")
        if f"{route.path.lower()}/".startswith("/.cellgate/"):
            report.fault("routes", index, "path", text="/.cellgate/ is reserved for the gateway; choose another path")


def _repeats_a_name(path: str) -> bool:
    names = [part for part in path.split("/") if part.startswith("{")]
    return len(set(names)) < len(names)


def _upstream_tls(
    settings: CellSettings, with_http2: bool, inputs: Inputs, shared: TlsAndKeyCache, report: FaultReport
) -> Tls | None:
    upstream = settings.upstream
    origins: dict[Key, Origin] = {("upstream", "url", index): origin for index, origin in enumerate(upstream.url)}
    for number, route in enumerate(settings.routes):
        for index, origin in enumerate((route.upstream and route.upstream.url) or ()):
            origins["routes", number, "upstream", "url", index] = origin
    for key, origin in origins.items():
        if origin.scheme == "https":
            continue
        if not upstream.plaintext:
            text = (
                "has no TLS, so whoever reaches the backend can claim any identity; "
                "use https://, or set upstream.plaintext = true if nothing else can reach it"
            )
            report.fault(*key, text=text)
        elif not origin.is_local:
            report.warn(*key, text="plaintext and not local; make sure that only the gateway can reach it")
    if all(origin.scheme != "https" for origin in origins.values()):
        return None
    for name in ("cert", "key"):
        if not getattr(upstream, name):
            report.fault("upstream", name, text="missing, and the hop is mutual TLS; `cellgate pki` makes the files")
    if not upstream.ca:
        report.fault("upstream", "ca", text="missing; name the CA that signed the backend's certificate")
        return None
    with report.at("upstream"):
        return shared.client_tls(inputs, upstream.ca, upstream.cert, upstream.key, with_http2=with_http2)
    return None
