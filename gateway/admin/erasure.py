"""Remove all that is held about a cell. Each step is safe to repeat, so an erasure that was cut short can be rerun."""

import asyncio
import logging
import os
from collections.abc import Awaitable, Callable

from gateway.admin import revocations
from gateway.admin.problems import Problem
from gateway.admin.registry import Edit, Registry
from gateway.catalog.live import LiveCatalog
from gateway.config.namespaces import AWS_PREFIX, ENV_PREFIX, env_id
from gateway.config.tables import Table
from gateway.config.values import iso_time
from gateway.notify import outbox
from gateway.records.recorder import Recorder
from gateway.records.retention import drop_usage
from gateway.records.vault import GATEWAY
from gateway.records.verify import parse
from gateway.store.documents import ERASURES, OWNERS, erasure_name
from gateway.store.stamps import Stamp, stamp_name

log = logging.getLogger(__name__)

PROPAGATION_SECONDS = 2  # In which every replica reads the marker, and its workers stop writing the cell's leases.


async def _mark(registry: Registry, cell_id: str) -> None:
    await registry.cells.mirror.refresh()
    await registry.cells.mirror.write(ERASURES, {erasure_name(cell_id): ""})
    await registry.cells.sync()


async def _erase_leases(registry: Registry, cell_id: str) -> int:
    await _mark(registry, cell_id)
    await asyncio.sleep(PROPAGATION_SECONDS)
    return await registry.cells.store.erase_leases(cell_id)


async def _erase_key(registry: Registry, cell_id: str) -> int:
    had_one = await registry.recorder.vault.destroy(cell_id)
    await _mark(registry, cell_id)  # Or a replica that fetched it since the first mark would use it for the next owner.
    return had_one


async def _erase_owner(registry: Registry, cell_id: str) -> int:
    cells = registry.cells
    await cells.mirror.refresh()
    found = cell_id in cells.mirror.documents(OWNERS)
    if cell_id not in cells.entries:  # Else another replica has just put a new cell, whose record this is.
        await cells.mirror.write(OWNERS, {cell_id: None})
    return int(found)


# What follows the removal of the cell itself. Each returns how many records it found.
STEPS: dict[str, Callable[[Registry, str], Awaitable[int]]] = {
    "quota_records": _erase_leases,
    "revocations": revocations.erase,
    "notifications": lambda registry, cell_id: outbox.erase(registry.cells.store, cell_id),
    "usage_rows": lambda registry, cell_id: drop_usage(registry.recorder.ledger, cell_id),
    "audit_entries": lambda registry, cell_id: registry.recorder.ledger.drop_chain(cell_id),
    "ownership": _erase_owner,  # After the wait, when no replica can still write it back.
    "keys": _erase_key,
}


async def erase(registry: Registry, edit: Edit) -> Table:
    cells, cell_id = registry.cells, edit.cell_id
    if cell_id in registry.erasing:
        raise Problem(409, "being_erased", f"cell {cell_id} is being erased already; wait a few seconds")
    registry.erasing.add(cell_id)
    try:
        owners = await cells.store.read(OWNERS, [cell_id])  # Removing the cell takes this with it.
        old, _ = await registry.apply(edit)
        removed = {"definition": int(old is not None), "ownership": len(owners)}
        for name, step in STEPS.items():
            removed[name] = max(removed.get(name, 0), int(await step(registry, cell_id)))
        facts = {"via": "api", "removed": removed}
        registry.recorder.note(GATEWAY, "cell.erased", facts, {"cell": cell_id, "by": edit.by})
        await cells.store.wipe()
    finally:
        registry.erasing.discard(cell_id)
    left = await asyncio.to_thread(_left_to_operator, cells.settings.server.secrets_dir, cell_id)
    return {"id": cell_id, "removed": removed, "left": left}


async def redo(cells: LiveCatalog, recorder: Recorder, cell_id: str) -> None:
    """Remove the records that a store has brought back, by going back to before the erasure."""
    erased_at = Stamp.parse(cells.mirror.copy(ERASURES).stamps.get(stamp_name(erasure_name(cell_id)), "")).number / 1000
    first = [parse(text) for _, text in await recorder.ledger.entries(cell_id, 0, 1)]
    if not (first and first[0] and first[0]["time"] < iso_time(max(0, erased_at - PROPAGATION_SECONDS / 2))):
        return  # They are a later cell's, and only the marker was lost.
    log.warning("the store has brought back the records of cell %s, which was erased; removing them again", cell_id)
    if cell_id not in cells.entries:  # A new cell of this id is kept apart from these by its epoch.
        await cells.store.erase_leases(cell_id)
        await outbox.erase(cells.store, cell_id)
    await drop_usage(recorder.ledger, cell_id)
    await recorder.ledger.drop_chain(cell_id)
    await cells.store.wipe()


def _left_to_operator(secrets_dir: str, cell_id: str) -> list[str]:
    folder = os.path.join(secrets_dir, cell_id)
    left = [f"its secret files in {folder}, which a new cell of this id could name"] if os.path.lexists(folder) else []
    return [
        *left,
        f"any secrets named env:{ENV_PREFIX}{env_id(cell_id)}__* or aws:{AWS_PREFIX}{cell_id}/*",
        "log lines and metrics that have been collected, backups of the store, and the backend's own data",
        "one entry in the gateway's audit chain, which says that it was erased and by whom",
        "what a Redis server's own files hold, until it rewrites them, and a stopped replica's state_dir",
    ]
