"""One cell as a whole config, for a gateway of its own."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

from gateway.cells.cell import Cell
from gateway.config.redaction import redact
from gateway.config.schema import Edge, Settings
from gateway.config.sources import cell_table
from gateway.config.tables import Table

_NOT_EXPORTED = ("cells_dir", "state_dir", "workers", "outbound_proxy")  # They describe the shared gateway.


def standalone(cell: Cell, settings: Settings, edges: Mapping[str, Edge]) -> Table:
    """Its defaults and tier are merged in. Files and secrets are named as before, and are not copied."""
    table = redact(cell_table(cell.id, cell.blueprint.layers), cell.id)
    server = _as_table(settings.server)
    config: Table = {"server": {name: value for name, value in server.items() if name not in _NOT_EXPORTED}}
    if cell.sinks and (notifications := _notifications(settings, cell)):
        config["notifications"] = notifications
    if "required_about" in table:  # A cell may not set its own.
        config["defaults"] = {"required_about": table.pop("required_about")}
    if cell.settings.tier:
        config["tiers"] = {cell.settings.tier.lower(): {}}
    if listed := {name: _edge(edges[name], cell.id) for name in cell.settings.edges if name in edges}:
        config["edges"] = listed
    return config | {"cells": {cell.id: table}}


def _notifications(settings: Settings, cell: Cell) -> Table:
    """A cell that sends no e-mail is not given the mail server's settings."""
    sends_mail = any(sink.kind == "email" for sink in cell.sinks)
    return _as_table(settings.notifications if sends_mail else replace(settings.notifications, smtp=None))


def _edge(edge: Edge, cell_id: str) -> Any:
    """It names no other cell. Its secrets are references, so only a URL can hold something to hide."""
    return redact(_as_table(edge if edge.default_cell == cell_id else replace(edge, default_cell=None)), cell_id)


def _as_table(settings: Any) -> Table:
    """A table of the schema, without its defaults."""
    values = ((field, getattr(settings, field.name)) for field in fields(settings))
    return {field.name: _plain(value) for field, value in values if value not in (field.default, {})}


def _plain(value: Any) -> Any:
    if type(value).__module__ == Edge.__module__ and is_dataclass(value):
        return _as_table(value)
    if type(value) is tuple:
        return [_plain(item) for item in value]
    return value if isinstance(value, int | float | dict) else str(value)
