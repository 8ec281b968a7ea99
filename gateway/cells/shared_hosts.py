"""What belongs to no cell and yet is reloaded: the gateway's default certificate and its shared edges."""

from collections.abc import Mapping
from typing import NamedTuple

from gateway.cells.edges.build import build_edge
from gateway.cells.edges.edge import Edge
from gateway.cells.report import FaultReport
from gateway.cells.shared import Tls, TlsAndKeyCache
from gateway.config import schema
from gateway.config.inputs import Inputs, Material
from gateway.config.namespaces import Namespaces
from gateway.config.schema import Server, ServerTls
from gateway.config.values import is_loopback

Part = str | None  # An edge's name, or None for the default certificate.


class HostsBlueprint(NamedTuple):
    """All that it is built from, as a blueprint is for a cell."""

    tls: ServerTls | None
    edges: Mapping[str, schema.Edge]
    material: Mapping[Part, Material]


class SharedHosts(NamedTuple):
    plan: HostsBlueprint = HostsBlueprint(None, {}, {None: {}})
    tls: Tls | None = None  # For names whose cell has no certificate of its own.
    edges: Mapping[str, Edge] = {}

    def edge_at(self, host: str) -> str | None:
        return next((name for name, edge in self.plan.edges.items() if host in edge.hosts), None)


def build_shared_hosts(
    tls: ServerTls | None,
    tables: Mapping[str, schema.Edge],
    inputs: Mapping[Part, Inputs],
    shared: TlsAndKeyCache,
    report: FaultReport,
) -> SharedHosts:
    context = None
    if tls and tls.cert and tls.key:
        with report.at("server", "tls"):
            context = shared.server_tls(inputs[None], tls.cert, tls.key)
    elif tls and (tls.cert or tls.key):
        report.fault("server", "tls", text="cert and key go together; give both")
    report.warn_of_expiry(context, "server", "tls", "cert")
    edges = {name: build_edge(name, table, inputs[name], shared, report) for name, table in tables.items()}
    material = {part: one.material for part, one in inputs.items()}
    shared_hosts = SharedHosts(HostsBlueprint(tls, tables, material), context, edges)
    for name, table in tables.items():
        for host in table.hosts:
            if (first := shared_hosts.edge_at(host)) != name:
                report.fault("edges", name, "hosts", text=f"the edge {first} has {host} too; give each its own")
    return shared_hosts


def with_last_good(new: SharedHosts, old: SharedHosts, broken: set[Part], report: FaultReport) -> SharedHosts:
    """Each broken part stays as it was, and so does an edge that would take a host from one of those."""
    while taken := [
        (name, host, holder)
        for name, table in new.plan.edges.items()
        for host in table.hosts
        if name not in broken and (holder := old.edge_at(host)) is not None and holder in broken
    ]:
        name, host, holder = taken[0]
        report.fault("edges", name, "hosts", text=f"the edge {holder} keeps {host} while it has a fault; mend that")
        broken = {*broken, name}
    sources = {name: old if name in broken else new for name in (*new.edges, *old.edges)}
    sources = {name: source for name, source in sources.items() if name in source.edges}
    default = old if None in broken else new
    material = {part: one.plan.material[part] for part, one in (*sources.items(), (None, default))}
    plan = HostsBlueprint(default.plan.tls, {name: one.plan.edges[name] for name, one in sources.items()}, material)
    return SharedHosts(plan, default.tls, {name: one.edges[name] for name, one in sources.items()})


def check_edges(tables: Mapping[str, schema.Edge], server: Server, is_dev: bool, report: FaultReport) -> None:
    """The checks that a worker cannot make, because they read the file system or the command's options."""
    namespaces = Namespaces(server.secrets_dir)
    for key, reference in report.references:
        if key[0] == "edges" and namespaces.is_a_cells(reference):
            text = "this lies in a cell's secret namespace, and an edge serves many cells; keep it outside"
            report.fault(*key, text=text)
    is_local = all(is_loopback(one.listen.host) for one in (server, server.tls) if one)
    for name, table in tables.items():
        if table.kind == "header" and not (is_dev and is_local):
            text = "a header edge lets anyone into any cell; it needs --dev, and listeners on loopback alone"
            report.fault("edges", name, "kind", text=text)
