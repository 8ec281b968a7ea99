"""Revoke an actor or one token in a cell. The store holds each, and `FleetState` carries it to the workers."""

import time
from math import ceil
from typing import NamedTuple

import orjson

from gateway.admin.problems import Problem, bad_request
from gateway.admin.registry import Registry
from gateway.auth.revoked import RevocationKind, mark
from gateway.catalog.live import LiveCatalog
from gateway.config import values
from gateway.config.tables import Table
from gateway.store.documents import REVOCATIONS

MAX_PER_CELL = 10_000
MAX_NAME = 4096
MAX_SECONDS = 3650 * 86400


class Target(NamedTuple):
    kind: RevocationKind
    value: str
    seconds: float = 0  # 0 is for ever.


def target(table: Table) -> Target:
    """Raises Problem."""
    kinds: list[RevocationKind] = [kind for kind in ("actor", "jti") if kind in table]
    try:
        if len(kinds) != 1 or table.keys() - {*kinds, "ttl"}:
            raise ValueError('name one "actor" or one "jti", with a "ttl" if it is to end')
        if len(value := values.claim_value(table[kinds[0]])) > MAX_NAME:
            raise ValueError(f"a name has at most {MAX_NAME} characters")
        return Target(kinds[0], value, min(MAX_SECONDS, values.timeout(table["ttl"])) if "ttl" in table else 0)
    except ValueError as error:
        raise bad_request(str(error)) from None


async def _names(cells: LiveCatalog, start: str) -> list[str]:
    await cells.mirror.refresh()
    return [name for name in cells.mirror.documents(REVOCATIONS) if name.startswith(start)]


async def add(registry: Registry, cell_id: str, what: Target, by: str) -> Table:
    """Returns once this replica enforces it."""
    cells = registry.cells
    start, now = f"{cell_id}:{mark(cell_id, what.kind, what.value)}:", time.time()
    names = await _names(cells, f"{cell_id}:")
    replaced = [name for name in names if name.startswith(start)]
    if len(names) - len(replaced) >= MAX_PER_CELL:
        text = f"cell {cell_id} has {MAX_PER_CELL:,} revocations; lift some, and give those of tokens a ttl"
        raise Problem(409, "too_many_revocations", text)
    name = f"{start}{ceil(now + what.seconds) if what.seconds else 0}"
    seal = await registry.recorder.vault.seal_of(cell_id)
    record = {"kind": what.kind, "sealed": seal and seal.name(what.value), "at": values.iso_time(now)}
    await cells.mirror.write(REVOCATIONS, {**dict.fromkeys(replaced), name: orjson.dumps(record).decode()})
    shown = _shown(name, record | {"value": what.value})
    facts = {"via": "api", "until": shown["until"]}
    registry.recorder.note(cell_id, "revocation.added", facts, {what.kind: what.value, "by": by})
    await cells.sync()
    return shown


async def lift(registry: Registry, cell_id: str, what: Target, by: str) -> None:
    cells = registry.cells
    if not (names := await _names(cells, f"{cell_id}:{mark(cell_id, what.kind, what.value)}:")):
        raise Problem(404, "not_revoked", f"that {what.kind} is not revoked in cell {cell_id}; check its spelling")
    await cells.mirror.write(REVOCATIONS, dict.fromkeys(names))
    registry.recorder.note(cell_id, "revocation.lifted", {"via": "api"}, {what.kind: what.value, "by": by})
    await cells.sync()


async def of_cell(registry: Registry, cell_id: str) -> list[Table]:
    names = await _names(registry.cells, f"{cell_id}:")
    found = {name: registry.cells.mirror.documents(REVOCATIONS)[name] for name in names}
    seal, rows = await registry.recorder.vault.seal_of(cell_id, may_make=False), []
    for name, one in found.items():
        record = orjson.loads(one.text)
        rows.append(_shown(name, record | {"value": seal and seal.open_name(record.get("sealed") or "")}))
    return sorted(rows, key=lambda one: one["at"] or "")


async def erase(registry: Registry, cell_id: str) -> int:
    cells = registry.cells
    if names := await _names(cells, f"{cell_id}:"):
        await cells.mirror.write(REVOCATIONS, dict.fromkeys(names))
        await cells.sync()
    return len(names)


def _shown(name: str, record: Table) -> Table:
    """One that the first release wrote back to an emptied store has only its hash, so its other fields are null."""
    until = int(name.rpartition(":")[2])
    known = {key: record.get(key) for key in ("kind", "value", "at")}
    return known | {"until": values.iso_time(until) if until else None}
