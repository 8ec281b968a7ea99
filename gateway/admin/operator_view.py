"""Cells as the operator sees them. It only reads, and holds no secret."""

from collections.abc import Mapping

from gateway.admin.cell_health import CellHealth
from gateway.admin.cell_list import VisibleCells, describe
from gateway.catalog.catalog import Entry
from gateway.config.redaction import redact, scrub
from gateway.config.tables import Table


def of_all(entries: Mapping[str, Entry], health: Mapping[str, CellHealth]) -> VisibleCells:
    return VisibleCells(
        {cell_id: entry.cell for cell_id, entry in entries.items()},
        health,
        lambda cell_id: entries[cell_id].definition.origin,
        lambda cell_id: _private(cell_id, entries[cell_id]),
    )


def summary(cell_id: str, entry: Entry) -> Table:
    """Of the version that serves, with the faults of the one that is written."""
    return describe(cell_id, entry.cell) | _private(cell_id, entry)


def detail(cell_id: str, entry: Entry) -> Table:
    """The summary, and the cell's own table."""
    definition = entry.definition
    return summary(cell_id, entry) | {
        "scoped_to": cell_id,
        "etag": etag(entry),
        "warnings": [scrub(warning) for warning in entry.cell.warnings] if entry.cell else [],
        "config": redact((definition.supplied or definition.layer).table, cell_id),
    }


def etag(entry: Entry) -> str | None:
    """Only a cell that the API can change has one."""
    definition = entry.definition
    return f'"{definition.supplied.tag}"' if definition.origin == "api" and definition.supplied else None


def _private(cell_id: str, entry: Entry) -> Table:
    return {
        "origin": entry.definition.origin,
        "about": redact(entry.cell.settings.about, cell_id, ("about",)) if entry.cell else {},
        "faults": [scrub(str(fault)) for fault in entry.faults],
    }
