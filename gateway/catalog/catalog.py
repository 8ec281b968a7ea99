"""Every cell that is defined, and the version of each that serves. Loading and reloading are one path through here.

It reads files and builds TLS contexts, so while the gateway serves it is used from a thread, by one caller at a time.
"""

import os
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from math import inf
from time import time

from gateway.catalog.arbitration import MAX_CLASHES, arbitrate
from gateway.catalog.definitions import Definition, Definitions, Provenance, Supplied
from gateway.catalog.reservations import Clash, Reservation, Reservations
from gateway.cells.build import FaultyCell, build_cell
from gateway.cells.cell import Cell
from gateway.cells.report import FaultReport
from gateway.cells.shared import TlsAndKeyCache
from gateway.cells.shared_hosts import SharedHosts, build_shared_hosts, check_edges, with_last_good
from gateway.config import aws
from gateway.config.inputs import Inputs, Reader
from gateway.config.layers import ConfigError, Fault, Layer, blame
from gateway.config.namespaces import Namespaces
from gateway.config.schema import Settings
from gateway.config.tables import Table, nearest, substitute


class Clashes(ConfigError):
    """The cell is sound, but another has its host or accepts its tokens."""


@dataclass(frozen=True, slots=True)
class Entry:
    """One cell in the catalog."""

    definition: Definition
    cell: Cell | None  # The last good version.
    faults: tuple[Fault, ...] = ()  # Of the definition as it stands.
    references: tuple[str, ...] = ()
    is_blocked: bool = False  # By another cell's reservation, so it is tried again whenever one changes.


@dataclass(slots=True)
class Change:
    cells: dict[str, Cell | None] = field(default_factory=dict)  # None for one that has gone.
    entries: set[str] = field(default_factory=set)  # Each whose entry is new, different or gone.

    def __or__(self, later: "Change") -> "Change":
        return Change(self.cells | later.cells, self.entries | later.entries)


class Catalog:
    """Raises ConfigError if the main file cannot be read. No cell is built until `start`."""

    def __init__(self, path: str, *, is_dev: bool = False) -> None:
        self._is_dev = is_dev
        self.reader = Reader()
        self.definitions = Definitions(os.fspath(path), self.reader)
        self.settings = self.definitions.settings
        self.entries: dict[str, Entry] = {}
        self.reservations = Reservations()
        self.shared_hosts = SharedHosts()
        self._shared = TlsAndKeyCache()
        self._readers: dict[str, set[str]] = defaultdict(set)  # Cells, by each reference that they read.
        self.fixed_faults: list[Fault] = []  # Of the settings that take a restart to change.
        self._shared_host_references: set[str] = set()
        self._build_shared_hosts(is_start=True)

    @property
    def own_faults(self) -> list[Fault]:
        """Those that belong to no cell."""
        of_files = [fault for faults in self.definitions.faults.values() for fault in faults]
        return of_files + self.fixed_faults + self._shared_host_faults

    @property
    def fatal_faults(self) -> list[Fault]:
        """Those with which a gateway does not start. A misnamed file in `cells_dir` is only skipped."""
        return [fault for fault in self.own_faults if fault.file in ("", self.definitions.main.layer.file)]

    @property
    def all_faults(self) -> list[Fault]:
        return self.own_faults + [fault for entry in self.entries.values() for fault in entry.faults]

    @property
    def retry_at(self) -> float:
        """When the first fault that time mends is due."""
        return min((fault.retry_at for fault in self.all_faults), default=inf)

    @property
    def references(self) -> list[str]:
        """Safe to read while another thread reloads."""
        return [*list(self._readers), *self._shared_host_references]

    def start(self, remembered: Iterable[tuple[str, Reservation]] = ()) -> Change:
        """Build every cell. A `remembered` reservation, the latest first, stays its cell's even if that is broken."""
        defined, self.reservations, ousted = dict.fromkeys(self.definitions.ids()), Reservations(), Change()
        for cell_id, reservation in remembered:
            if cell_id in defined and next(self.reservations.clashes(reservation), None) is None:
                self.reservations.add(cell_id, reservation)
        # Cells serve already if the store was down at first. One that took what it remembers as another's must go.
        serving = {cell_id: Reservation.of(entry.cell) for cell_id, entry in self.entries.items() if entry.cell}
        for cell_id in arbitrate(self.reservations, serving):
            self._enter(cell_id, replace(self.entries[cell_id], cell=None), ousted)
        return ousted | self._rebuild({**dict.fromkeys(self.entries), **defined})

    def supply(self, origin: Provenance, cells: Mapping[str, Supplied]) -> Change:
        return self._retry_shared_hosts(self._rebuild(sorted(self.definitions.supply(origin, cells))))

    def reread(self, paths: Collection[str], references: Collection[str] = ()) -> Change:
        """Take in files and secrets that have changed."""
        references = [*references, *(f"file:{path}" for path in paths)]
        self.reader.forget(references)
        changed = self.definitions.reread(paths)
        if self.definitions.main.layer.file in paths or self._shared_host_references.intersection(references):
            changed |= self._build_shared_hosts()
        change = self._rebuild(sorted(changed.union(*(self._readers.get(reference, ()) for reference in references))))
        return self._retry_shared_hosts(change)

    def retry_due(self) -> Change:
        due = {name for name, one in self.entries.items() if any(fault.retry_at <= time() for fault in one.faults)}
        return self._rebuild(sorted(due | self._build_shared_hosts()))

    def reread_everything(self) -> Change:
        return self.reread(list(self.reader.signatures), self.references)

    def trial(self, cell_id: str, table: Table) -> Cell:
        """The cell that the registry's `table` would make, changing nothing. Raises ConfigError or Clashes."""
        definition = self.definitions.supplied("api", cell_id, Supplied(table))
        cell, entry = self._build(cell_id, definition, self._namespaces(), Reader())
        if cell is None or entry.faults:
            raise ConfigError(entry.faults)
        if clashes := self._clashes(cell):
            raise Clashes(_faults_of(cell, clashes))
        return cell

    def _clashes(self, cell: Cell) -> list[Clash]:
        found = self.reservations.clashes(Reservation.of(cell))
        return [clash for clash in found if clash.other != cell.id][:MAX_CLASHES]

    def _namespaces(self) -> Namespaces:
        return Namespaces(self.settings.server.secrets_dir)

    def _build_shared_hosts(self, *, is_start: bool = False) -> set[str]:
        """Returns the cells that must be checked against it."""
        main, old = self.definitions.main, self.shared_hosts
        report, edges = FaultReport([main.layer]), main.settings.edges
        check_edges(edges, self.settings.server, self._is_dev, report)
        inputs = {part: Inputs(self.reader) for part in (None, *edges)}
        new = build_shared_hosts(main.settings.server.tls, edges, inputs, self._shared, report)
        for name, edge in edges.items():
            for host in edge.hosts:
                if holder := next((one for one in self.reservations.holders(host) if self._keeps(one, host)), None):
                    report.fault("edges", name, "hosts", text=f"cell {holder} has {host}; take it from the cell first")
        broken = {*main.broken_edges, *(str(one.key[1]) if one.key[0] == "edges" else None for one in report.faults)}
        if not is_start:
            new = with_last_good(new, old, broken, report)
        self._shared_host_faults, self.shared_host_warnings = report.faults, report.warnings
        self._shared_host_references = {reference for one in inputs.values() for reference in one.references}
        if is_start or new.plan != old.plan:
            self.shared_hosts = new
        if self.shared_hosts.plan.edges == old.plan.edges:
            return set()
        return {name for name, one in self.entries.items() if one.faults or (one.cell and one.cell.settings.edges)}

    def _keeps(self, cell_id: str, host: str) -> bool:
        """By its definition, not its reservation: a cell that hands its host to a new edge loads only after it."""
        if (definition := self.definitions.get(cell_id)) is None:
            return False
        cell, _ = self._build(cell_id, definition, self._namespaces(), Reader())
        return cell is None or host in cell.settings.hosts

    def _retry_shared_hosts(self, change: Change) -> Change:
        """A cell may have let go of a host that an edge asks for."""
        if self._shared_host_faults and change.entries:
            return change | self._rebuild(sorted(self._build_shared_hosts()))
        return change

    def _rebuild(self, ids: Iterable[str]) -> Change:
        change, namespaces = Change(), self._namespaces()
        built: dict[str, tuple[Cell | None, Entry]] = {}
        definitions = {cell_id: self.definitions.get(cell_id) for cell_id in ids}
        if not definitions:
            return change
        blocked = [cell_id for cell_id, entry in self.entries.items() if entry.is_blocked]
        definitions |= {cell_id: self.definitions.get(cell_id) for cell_id in blocked}
        were_read = {one for cell_id in definitions if (old := self.entries.get(cell_id)) for one in old.references}
        aws.prefetch(list(self._remote_secrets(definitions, namespaces)))
        for cell_id, definition in definitions.items():
            if definition is not None:
                built[cell_id] = self._build(cell_id, definition, namespaces, self.reader)
            elif cell_id in self.entries:
                self.reservations.remove(cell_id)
                self._enter(cell_id, None, change)

        sound = {cell_id: Reservation.of(cell) for cell_id, (cell, entry) in built.items() if cell and not entry.faults}
        refused = arbitrate(self.reservations, sound)
        for cell_id, (cell, entry) in built.items():
            if cell and entry.faults:  # It cannot serve, but its clashes are reported along with its faults.
                refused[cell_id] = self._clashes(cell)
            if cell and refused.get(cell_id):
                entry = replace(entry, faults=entry.faults + _faults_of(cell, refused[cell_id]), is_blocked=True)
            elif cell and not entry.faults and not (entry.cell and entry.cell.blueprint == cell.blueprint):
                entry = Entry(entry.definition, cell, (), entry.references)
            if entry.faults and entry.cell and entry.definition.layer.table.get("state") == "suspended":
                entry = replace(entry, cell=suspended(entry.cell))
            self._enter(cell_id, entry, change)
        # Only now, because a file that one cell has let go of may be one that another has just taken up.
        self.reader.forget({one for one in were_read if one not in self._readers} - self._shared_host_references)
        return change

    def _remote_secrets(self, definitions: Mapping[str, Definition | None], namespaces: Namespaces) -> Iterable[str]:
        for cell_id, definition in definitions.items():
            if definition is None:
                continue
            try:
                layers = self.definitions.main.layers_of(definition.layer)
            except ConfigError:
                continue
            for layer in layers:
                for reference in (substitute(one, cell_id) for _, one in layer.references if one.startswith("aws:")):
                    if not namespaces.objection(cell_id, reference, is_confined=definition.confines(layer)):
                        yield reference.removeprefix("aws:")

    def _build(
        self, cell_id: str, definition: Definition, namespaces: Namespaces, reader: Reader
    ) -> tuple[Cell | None, Entry]:
        """The new cell, or a draft of it where the entry has faults; and an entry that still has the old one."""
        files = definition.supplied.files if definition.supplied else {}
        inputs = Inputs(reader, {os.path.join(namespaces.folder(cell_id), name): files[name] for name in files})
        cell, faults = None, list(definition.faults)
        try:
            if not definition.layer.is_unreadable:
                layers = self.definitions.main.layers_of(definition.layer)
                for layer in layers:
                    faults += _namespace_faults(cell_id, layer, definition.confines(layer), namespaces, inputs)
                cell = build_cell(cell_id, layers, inputs, self._shared)
                faults += _against_edges(cell, self.shared_hosts) + _against_mail(cell, self.settings)
        except ConfigError as error:
            faults += error.faults
            cell = error.draft if isinstance(error, FaultyCell) else None
        last_good = old.cell if (old := self.entries.get(cell_id)) else None
        return cell, Entry(definition, last_good, tuple(dict.fromkeys(faults)), tuple(inputs.references))

    def _enter(self, cell_id: str, entry: Entry | None, change: Change) -> None:
        old = self.entries.get(cell_id)
        if entry == old:
            return
        change.entries.add(cell_id)
        if (cell := entry.cell if entry else None) is not (old.cell if old else None):
            change.cells[cell_id] = cell
        for reference in entry.references if entry else ():
            self._readers[reference].add(cell_id)
        for reference in set(old.references).difference(entry.references if entry else ()) if old else ():
            self._readers[reference].discard(cell_id)
            if not self._readers[reference]:
                del self._readers[reference]
        if entry is None:
            del self.entries[cell_id]
        else:
            self.entries[cell_id] = entry


def _namespace_faults(
    cell_id: str, layer: Layer, is_confined: bool, namespaces: Namespaces, inputs: Inputs
) -> list[Fault]:
    faults = []
    for key, written in layer.references:
        reference = substitute(written, cell_id)
        if objection := namespaces.objection(cell_id, reference, is_confined=is_confined, is_sink=key[0] == "notify"):
            inputs.forbidden.add(reference)
            shown = key[:-2] if key[-2:] == (0, "token") else key  # As it is nearly always written.
            faults.append(Fault(layer.file, layer.key + shown, f"for cell {cell_id}, {objection}"))
    return faults


def suspended(cell: Cell) -> Cell:
    """A broken cell takes no other change, but it can always be stopped."""
    if cell.settings.state != "active":
        return cell
    *lower, own = cell.blueprint.layers
    layers = (*lower, replace(own, table=own.table | {"state": "suspended"}))
    blueprint = cell.blueprint._replace(layers=layers)
    return replace(cell, settings=replace(cell.settings, state="suspended"), blueprint=blueprint)


def _against_edges(cell: Cell, shared_hosts: SharedHosts) -> list[Fault]:
    report, edges = FaultReport(cell.blueprint.layers), shared_hosts.plan.edges
    for host in cell.settings.hosts if edges else ():
        if name := shared_hosts.edge_at(host):
            report.fault("hosts", text=f'{host} belongs to the edge {name}; to be found there, set edges = ["{name}"]')
    for name in cell.settings.edges:
        if name not in edges:
            report.fault("edges", text=f"there is no edge {name}; {nearest(name, edges, 'the edges are')}")
    return report.faults


def _against_mail(cell: Cell, settings: Settings) -> list[Fault]:
    text = "the gateway has no mail server; add [notifications.smtp] to its main file, and restart it"
    return [
        blame(cell.blueprint.layers, ("notify", index, "kind"), text)
        for index, table in enumerate(cell.settings.notify)
        if table.kind == "email" and settings.notifications.smtp is None
    ]


def _faults_of(cell: Cell, clashes: Iterable[Clash]) -> tuple[Fault, ...]:
    return tuple(dict.fromkeys(blame(cell.blueprint.layers, clash.key, clash.text) for clash in clashes))
