"""Where each cell is defined: in the operator's files, in the registry, or in a bundle, in that order of precedence."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from gateway.config import sources
from gateway.config.inputs import Reader
from gateway.config.layers import ConfigError, Fault, Layer, tidy
from gateway.config.schema import CellSettings
from gateway.config.tables import Table

Provenance = Literal["file", "api", "bundle"]


@dataclass(frozen=True, slots=True)
class Supplied:
    """A cell from the registry or a bundle. It is confined to its own secrets."""

    table: Table  # As it was written, with the keys of [cells.ID].
    files: Mapping[str, str] = field(default_factory=dict)  # That came with it, by the relative path that names each.
    tag: str = ""  # In the store.


@dataclass(frozen=True, slots=True)
class Definition:
    origin: Provenance
    layer: Layer
    faults: tuple[Fault, ...] = ()
    supplied: Supplied | None = None
    overrides: Provenance | None = None

    def confines(self, layer: Layer) -> bool:
        """Whether this one of the cell's layers may name only the cell's own secrets."""
        return layer is self.layer and self.origin != "file"


class Definitions:
    """Raises ConfigError if the main file has a fault outside its cells."""

    def __init__(self, path: str, reader: Reader) -> None:
        self._path = os.fspath(path)
        self._reader = reader
        self._files: dict[str, dict[str, Definition]] = {}  # By cell, then path.
        self._supplied: dict[Provenance, Mapping[str, Supplied]] = {"api": {}, "bundle": {}}
        self.faults: dict[str, list[Fault]] = {}  # Those of no cell, by the path that has them.
        self.main = self._read_main()
        self.settings = self.main.settings  # As at the start: only cells change while it serves.
        self.folder = self.settings.server.cells_dir
        self._list_folder()

    def ids(self) -> list[str]:
        return list({**self.main.cells, **self._files, **self._supplied["api"], **self._supplied["bundle"]})

    def get(self, cell_id: str) -> Definition | None:
        found = list(self._files.get(cell_id, {}).values())
        if (layer := self.main.cells.get(cell_id)) is not None:
            found.insert(0, Definition("file", layer, self.main.cell_faults.get(cell_id, ())))
        others = [origin for origin, cells in self._supplied.items() if cell_id in cells]
        if not (found or others):
            return None
        if not found:
            origin = others.pop(0)
            found = [self.supplied(origin, cell_id, self._supplied[origin][cell_id])]
        if len(found) == 1 and not others:
            return found[0]
        text = f"cell {cell_id} is also defined in {found[0].layer.file}; keep one"
        faults = (*found[0].faults, *(Fault(one.layer.file, (), text) for one in found[1:]))
        return Definition(found[0].origin, found[0].layer, faults, found[0].supplied, others[0] if others else None)

    def supplied(self, origin: Provenance, cell_id: str, supplied: Supplied) -> Definition:
        name, faults = f"cell {cell_id} from the {'API' if origin == 'api' else 'bundle'}", list[Fault]()
        folder = os.path.join(self.settings.server.secrets_dir, cell_id)
        layer = tidy(supplied.table, CellSettings, name, faults, folder)
        return Definition(origin, layer, tuple(faults), supplied)

    def supply(self, origin: Provenance, cells: Mapping[str, Supplied]) -> set[str]:
        """Returns the cells whose definition may have changed, as `reread` does."""
        old, self._supplied[origin] = self._supplied[origin], cells
        return {cell for cell in old.keys() | cells.keys() if old.get(cell) != cells.get(cell)}

    def reread(self, paths: Iterable[str]) -> set[str]:
        changed: set[str] = set()
        for path in paths:
            if path == self._path:
                changed |= self._reread_main()
            elif path == self.folder:
                changed |= self._list_folder()
            elif self.folder is not None and sources.is_cell_file(self.folder, path):
                changed |= self._read_file(path)
        return changed

    def _read_main(self) -> sources.Main:
        self._reader.note(self._path)
        main = sources.read_main(self._path)
        self.faults[self._path] = main.faults
        return main

    def _reread_main(self) -> set[str]:
        """A main file with a fault outside its cells and edges changes nothing."""
        old = self.main
        try:
            new = self._read_main()
        except ConfigError as error:
            self.faults[self._path] = error.faults
            return set()
        if not all(map(sources.edge_of, new.faults)):
            return set()
        self.main = new
        if (old.defaults, old.tiers) != (new.defaults, new.tiers):
            return {*old.cells, *self.ids()}
        return {
            cell
            for cell in {*old.cells, *new.cells}
            if old.cells.get(cell) != new.cells.get(cell) or old.cell_faults.get(cell) != new.cell_faults.get(cell)
        }

    def _list_folder(self) -> set[str]:
        if self.folder is None:
            return set()
        self._reader.note(self.folder)
        try:
            listed = sources.cell_files(self.folder)
        except OSError as error:  # Its cells stay: a volume that is away for a moment removes no tenant.
            text = f"{self.folder} cannot be listed ({error.strerror}); create the folder or correct the path"
            self.faults[self.folder] = [Fault(self._path, ("server", "cells_dir"), text)]
            return set()
        self.faults.pop(self.folder, None)
        known = {path for paths in self._files.values() for path in paths}
        known |= {path for path in self.faults if sources.is_cell_file(self.folder, path)}
        return {cell for path in sorted(known.symmetric_difference(listed)) for cell in self._read_file(path)}

    def _read_file(self, path: str) -> set[str]:
        self._reader.note(path)
        self.faults.pop(path, None)
        if is_gone := self._reader.signatures[path] is None and not os.path.islink(path):
            if not os.path.isdir(os.path.dirname(path)):
                return self._list_folder()
            del self._reader.signatures[path]
        try:
            cell_id = sources.id_of_file(path)
        except ConfigError as error:
            if not is_gone:
                self.faults[path] = error.faults
            return set()
        files = self._files.setdefault(cell_id, {})
        if is_gone:
            files.pop(path, None)
            if not files:
                del self._files[cell_id]
        else:
            layer, faults = sources.read_cell_file(path)
            files[path] = Definition("file", layer, tuple(faults))
        return {cell_id}
