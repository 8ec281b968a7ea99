"""Check what the main file says of the gateway itself."""

import os
from itertools import combinations

from gateway import outbound
from gateway.cells.report import FaultReport
from gateway.cells.sinks import mailboxes
from gateway.certs import read_certificates
from gateway.config import secrets
from gateway.config.layers import ConfigError, Fault
from gateway.config.namespaces import Namespaces
from gateway.config.schema import Settings, Smtp
from gateway.config.sources import Main
from gateway.config.values import is_loopback
from gateway.errors import UserError
from gateway.store import make_store
from gateway.store.sqlite_file import FILE_NAME


def check_main(main: Main) -> list[Fault]:
    report, settings = FaultReport([main.layer]), main.settings
    listeners = {("server", "listen"): settings.server.listen, ("admin", "listen"): settings.admin.listen}
    if settings.server.tls:
        listeners["server", "tls.listen"] = settings.server.tls.listen
    for (first, one), (key, other) in combinations(listeners.items(), 2):
        if one.port == other.port != 0 and (one.host == other.host or {one.host, other.host} & {"0.0.0.0", "::"}):
            report.fault(*key, text=f"{'.'.join(first)} has the port {one.port} too; give each listener its own")
    if settings.server.proxy_protocol and not settings.server.trusted_proxies:
        text = "only a trusted peer may name the client; list the load balancer's network in server.trusted_proxies"
        report.fault("server", "proxy_protocol", text=text)
    with report.at("server", "outbound_proxy"):
        outbound_proxies(settings)
    with report.at("store"):
        make_store(settings)
    if settings.records.keys and settings.records.aws_keys:
        report.fault("records", "aws_keys", text="the keys lie in one place; keep this or records.keys")
    if settings.admin.token:
        with report.at("admin", "token"):
            secrets.resolve(settings.admin.token)
    if settings.control_plane:
        from gateway.catalog.bundles.source import build_source

        try:
            build_source(main, settings.control_plane)
        except ConfigError as error:
            report.faults += error.faults
    if settings.notifications.smtp:
        _check_smtp(settings.notifications.smtp, settings, report)
    return report.faults


def outbound_proxies(settings: Settings) -> dict[str, str]:
    """Raises UserError."""
    written = settings.server.outbound_proxy
    is_secret = written and written.startswith(("env:", "file:", "aws:"))
    return outbound.proxies_of(secrets.resolve(written) if written and is_secret else written)


def store_warnings(settings: Settings) -> list[str]:
    warnings = []
    if not settings.shares_keys:
        warnings.append(
            "records.keys: not set, so the keys to the records lie in state_dir, and those that sign assertions are "
            "not sealed in the store; name a folder, which several replicas must share"
        )
    if settings.store.url and os.path.exists(path := os.path.join(settings.server.state_dir, FILE_NAME)):
        warnings.append(
            f"store.url: the revocations, cells, budgets and records in {path} are no longer used; move them with "
            "`cellgate store backup FILE --sqlite` and `cellgate store restore FILE`, and then remove that file. "
            "If a gateway has run on the new store, first stop it, empty that store, and remove the folder mirror"
        )
    return warnings


def _check_smtp(smtp: Smtp, settings: Settings, report: FaultReport) -> None:
    key = ("notifications", "smtp")
    with report.at(*key, "sender"):
        if mailboxes(smtp.sender, "it") != (smtp.sender,):
            raise UserError("give one address")
    if bool(smtp.username) != bool(smtp.password):
        report.fault(*key, text="username and password go together; give both")
    if smtp.password:
        with report.at(*key, "password"):
            if Namespaces(settings.server.secrets_dir).is_a_cells(smtp.password):
                raise UserError("this lies in a cell's secret namespace, and serves every cell; keep it outside")
            secrets.resolve(smtp.password)
        if smtp.tls == "none" and not is_loopback(smtp.host):
            report.fault(*key, "tls", text='the password would travel in the clear; use "starttls" or "implicit"')
    if smtp.ca:
        with report.at(*key, "ca"):
            read_certificates(smtp.ca)
