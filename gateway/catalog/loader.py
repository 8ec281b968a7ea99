"""Open a config to serve it, or load it once and demand that all of it is sound."""

from dataclasses import dataclass
from pathlib import Path

from gateway import outbound
from gateway.catalog.catalog import Catalog
from gateway.catalog.main_file import check_main, outbound_proxies, store_warnings
from gateway.cells.cell import Cell
from gateway.config.layers import ConfigError
from gateway.config.schema import Settings


@dataclass(frozen=True, slots=True)
class Loaded:
    settings: Settings
    cells: dict[str, Cell]
    warnings: list[str]


def open_catalog(path: str | Path, *, is_dev: bool = False) -> Catalog:
    """With the main file checked, and no cell built yet. Raises ConfigError if that file cannot be read."""
    catalog = Catalog(str(path), is_dev=is_dev)
    catalog.fixed_faults = check_main(catalog.definitions.main)
    if not catalog.fixed_faults:
        outbound.use_proxies(outbound_proxies(catalog.settings))
    return catalog


def load(path: str | Path, *, is_dev: bool = False) -> Loaded:
    """The cells in the operator's files. Raises ConfigError with every fault."""
    catalog = open_catalog(path, is_dev=is_dev)
    catalog.start()
    if faults := catalog.all_faults:
        raise ConfigError(faults)
    cells = {cell_id: entry.cell for cell_id, entry in catalog.entries.items() if entry.cell}
    warnings = catalog.shared_host_warnings + [warning for cell in cells.values() for warning in cell.warnings]
    if not cells and not catalog.settings.expects_more_cells:
        warnings.append(f"{path}: cells: there are none, so every request gets 404; add a [cells.ID] table")
    warnings += [f"{path}: {warning}" for warning in store_warnings(catalog.settings)]
    return Loaded(catalog.settings, cells, list(dict.fromkeys(warnings)))
