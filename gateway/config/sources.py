"""Where settings are written: the main file, and one file for each cell in `cells_dir`."""

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from gateway.config import values
from gateway.config.layers import ConfigError, Fault, Layer, blame, read_toml, tidy, validate
from gateway.config.schema import CellSettings, MainFile, Server, Settings
from gateway.config.tables import Table, merge, nearest, substitute


@dataclass(frozen=True, slots=True)
class Main:
    """The main file."""

    layer: Layer
    settings: Settings
    defaults: Layer
    tiers: dict[str, Layer]
    cells: dict[str, Layer]
    faults: list[Fault]  # Outside its cells.
    cell_faults: dict[str, tuple[Fault, ...]]

    @property
    def broken_edges(self) -> set[str]:
        """Those whose tables have a fault. They may be missing from the settings."""
        return set(filter(None, map(edge_of, self.faults)))

    def layers_of(self, own: Layer) -> list[Layer]:
        """What a cell is made of, lowest first."""
        name = own.table.get("tier", self.defaults.table.get("tier"))
        if not isinstance(name, str):
            return [self.defaults, own]
        if (tier := self.tiers.get(name.lower())) is None:
            text = f"there is no tier {values.shown(name)}; {nearest(name, self.tiers, 'the tiers are')}"
            raise ConfigError([blame([self.defaults, own], ("tier",), text)])
        return [self.defaults, tier, own]


def edge_of(fault: Fault) -> str | None:
    return str(fault.key[1]).lower() if len(fault.key) > 1 and fault.key[0] == "edges" else None


def cell_table(cell_id: str, layers: Sequence[Layer]) -> Table:
    table: Table = {"upstream": {}}  # So that the fault of a cell without one names upstream.url.
    for layer in layers:
        table = merge(table, layer.table)
    merged: Table = substitute(table, cell_id)
    return merged


def read_main(path: str) -> Main:
    """A faulty part is left out, so that the rest can still be checked. Raises ConfigError if it is not TOML."""
    faults: list[Fault] = []
    layer = tidy(read_toml(path), MainFile, path, faults)
    references = defaultdict(list)
    for key, reference in layer.references:
        depth = 1 if key[0] == "defaults" else 2
        references[key[:depth]].append((key[depth:], reference))
    if isinstance(server := layer.table.setdefault("server", {}), dict):
        for name in ("state_dir", "secrets_dir"):
            server.setdefault(name, os.path.join(os.getcwd(), os.path.dirname(path), getattr(Server(), name)))

    def part(table: Table, *key: str) -> Layer:
        inner = table.get(key[-1], {})
        if not isinstance(inner, dict):
            faults.append(Fault(path, key, f"must be a table; write [{'.'.join(key)}] above its settings"))
            return Layer(path, key, {}, is_unreadable=key[0] == "cells")
        return Layer(path, key, inner, tuple(references.get(key, ())))

    def named_parts(group: str) -> dict[str, Layer]:
        table = part(layer.table, group).table
        parts: dict[str, Layer] = {}
        for written in table:
            try:
                name = values.cell_id(written) if group == "cells" else written.lower()
                if name in parts:
                    raise ValueError(f"{name} is defined twice, in two spellings; keep one")
                parts[name] = part(table, group, written)
            except ValueError as error:
                faults.append(Fault(path, (group, written), str(error)))
        return parts

    try:
        settings = validate(layer.table, Settings, [layer])
    except ConfigError as error:
        faults += error.faults
        if all(broken := list(map(edge_of, error.faults))):
            sound = {"edges": {name: one for name, one in layer.table["edges"].items() if name.lower() not in broken}}
            settings = validate(layer.table | sound, Settings, [layer])
        else:
            folder = part(layer.table, "server").table.get("cells_dir")
            is_usable = isinstance(folder, str) and folder and "\0" not in folder
            settings = validate({"server": {"cells_dir": folder}} if is_usable else {}, Settings, [layer])
    defaults, tiers, cells = part(layer.table, "defaults"), named_parts("tiers"), named_parts("cells")
    for shared in (defaults, *tiers.values()):  # Even one that no cell uses yet.
        try:
            validate(substitute(shared.table, "cell"), CellSettings, [shared], is_partial=True)
        except ConfigError as error:
            faults += error.faults
    owners = {own.key: cell_id for cell_id, own in cells.items()}
    cell_faults: dict[str, tuple[Fault, ...]] = {}
    for fault in faults:
        if cell_id := owners.get(fault.key[:2]):
            cell_faults[cell_id] = (*cell_faults.get(cell_id, ()), fault)
    of_edges = tuple(one for one in layer.references if one[0][0] == "edges")
    others = [fault for fault in faults if fault.key[:2] not in owners]
    own_layer = Layer(path, (), layer.table | {"cells": {}}, of_edges)
    return Main(own_layer, settings, defaults, tiers, cells, others, cell_faults)


def is_cell_file(folder: str, path: str) -> bool:
    """Editors' swap, lock and backup files are hidden or end otherwise, as are Kubernetes' own entries."""
    name = path.rpartition("/")[2]
    return name.lower().endswith(".toml") and name[0] not in ".#~" and path == os.path.join(folder, name)


def cell_files(folder: str) -> list[str]:
    paths = (os.path.join(folder, name) for name in os.listdir(folder))
    return sorted(path for path in paths if is_cell_file(folder, path))


def id_of_file(path: str) -> str:
    try:
        return values.cell_id(os.path.basename(path)[: -len(".toml")])
    except ValueError as error:
        raise ConfigError([Fault(path, (), f"{error}, and name the file ID.toml")]) from None


def read_cell_file(path: str) -> tuple[Layer, list[Fault]]:
    faults: list[Fault] = []
    try:
        return tidy(read_toml(path), CellSettings, path, faults), faults
    except ConfigError as error:
        return Layer(path, (), {}, is_unreadable=True), error.faults
