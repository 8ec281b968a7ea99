"""Change the cells that live in the store. Every change goes through `Registry.apply`."""

import asyncio
import logging
import random
from dataclasses import dataclass, field
from typing import Literal

import orjson

from gateway.admin import doctor, operator_view
from gateway.admin.problems import Problem, unknown_cell
from gateway.catalog.catalog import Clashes, Entry, suspended
from gateway.catalog.live import LiveCatalog
from gateway.cells.cell import Cell
from gateway.config.layers import ConfigError
from gateway.config.redaction import scrub
from gateway.config.tables import Table
from gateway.records.changes import note_change
from gateway.records.recorder import Recorder
from gateway.store.documents import REGISTRY
from gateway.store.interface import StoreError

log = logging.getLogger(__name__)

MAX_ATTEMPTS = 12

Action = Literal["put", "activate", "suspend", "delete", "erase"]


@dataclass(frozen=True, slots=True)
class Edit:
    action: Action
    cell_id: str
    if_match: str | None = None
    table: Table = field(default_factory=dict)  # To put.
    by: str = "admin"


class Registry:
    def __init__(self, cells: LiveCatalog, recorder: Recorder) -> None:
        self.recorder = recorder
        self.cells = cells
        self.erasing: set[str] = set()
        self._write_lock = asyncio.Lock()  # So that only another replica's write can win against ours.

    async def apply(self, edit: Edit) -> tuple[Entry | None, Entry | None]:
        """Returns the cell before and after, once this replica serves the change. Raises Problem or StoreError."""
        cells, passed = self.cells, None
        for attempt in range(MAX_ATTEMPTS):
            async with self._write_lock:
                await cells.sync()
                # Taken before the trial: if that sees a later registry, the write fails and all is judged again.
                registry, old = cells.registry, cells.entries.get(edit.cell_id)
                self._check_allowed(edit, old)
                table = _table_after(edit, old)
                new = None if table is None or edit.action == "suspend" else await self._trial(edit.cell_id, table)
                is_gated = new and new.blueprint != passed and doctor.must_pass(old.cell if old else None, new)
                text = None if table is None else orjson.dumps(table).decode()
                if not is_gated and await cells.mirror.write(REGISTRY, {edit.cell_id: text}, registry):
                    log.info("admin API: %s cell %s", edit.action, edit.cell_id)
                    if edit.action != "erase":
                        before = old.cell if old else None
                        after = new or (suspended(before) if before and table else None)
                        note_change(self.recorder, edit.cell_id, before, after, "api", edit.by)
                    return old, await self._catch_up(edit.cell_id)
            if new and is_gated:  # Outside the lock, so that a slow backend holds up no other cell's change.
                await self._gate(new)
                passed = new.blueprint
            else:
                await asyncio.sleep(random.uniform(0, 0.03 * (attempt + 1)))
        raise Problem(503, "busy", "other changes kept coming first, and this one was not made; send it again")

    async def _catch_up(self, cell_id: str) -> Entry | None:
        try:
            await self.cells.sync()
        except StoreError as error:
            text = f"the change is stored, and takes effect once the store is back: {error}"
            raise Problem(503, "store_unavailable", text) from None
        return self.cells.entries.get(cell_id)

    def _check_allowed(self, edit: Edit, old: Entry | None) -> None:
        cell_id = edit.cell_id
        if cell_id in self.erasing and edit.action != "erase":
            raise Problem(409, "being_erased", f"cell {cell_id} is being erased; try again in a few seconds")
        if old is None and edit.action not in ("put", "erase"):
            raise unknown_cell(cell_id)
        if old and (old.definition.origin != "api" or (edit.action == "erase" and old.definition.overrides)):
            place = old.definition.layer.file if old.definition.origin == "file" else "the bundle"
            remedy = "remove it there, then erase it" if edit.action == "erase" else "change it there"
            raise Problem(409, "read_only", f"cell {cell_id} is defined in {place}; {remedy}")
        if edit.if_match is None:
            if old and edit.action == "put":
                text = f"cell {cell_id} exists; to replace it, send its ETag in If-Match"
                raise Problem(428, "etag_required", text)
        elif old is None or not {"*", operator_view.etag(old)} & {tag.strip() for tag in edit.if_match.split(",")}:
            text = f"cell {cell_id} has changed or gone since that ETag; read it again, and redo the change"
            raise Problem(412, "etag_mismatch", text)

    async def _trial(self, cell_id: str, table: Table) -> Cell:
        try:
            return await self.cells.trial(cell_id, table)
        except ConfigError as error:
            faults = [scrub(str(fault)) for fault in error.faults]
            if isinstance(error, Clashes):
                raise Problem(409, "clash", f"cell {cell_id} clashes with another", faults=faults) from None
            raise Problem(422, "invalid_cell", f"cell {cell_id} is not valid", faults=faults) from None

    async def _gate(self, cell: Cell) -> None:
        report = await doctor.examine(cell.id, cell, self.cells)
        if not report["passed"]:
            text = f"cell {cell.id} does not pass the onboarding gate, so nothing was changed; mend each failed check"
            raise Problem(422, "gate_failed", text, checks=report["checks"])


def _table_after(edit: Edit, old: Entry | None) -> Table | None:
    """A stored table always names its state, so that no default can activate a cell without the onboarding gate."""
    if edit.action in ("delete", "erase"):
        return None
    stored = old.definition.supplied.table if old and old.definition.supplied else {}
    if edit.action != "put":
        others = {name: value for name, value in stored.items() if not _is_state(name)}
        return others | {"state": "active" if edit.action == "activate" else "suspended"}
    if any(map(_is_state, edit.table)):
        return edit.table
    return edit.table | {"state": next((stored[name] for name in stored if _is_state(name)), "provisioning")}


def _is_state(name: str) -> bool:
    return name.strip().lower() == "state"
