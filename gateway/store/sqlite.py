"""The default store: one SQLite file, for the workers and replicas of one machine.

It runs on a thread of its own. Each statement makes that thread compete with the event loop for the interpreter, so a
call reads all its rows with one statement and writes them with another, as JSON.
"""

import asyncio
import sqlite3
import time
from collections.abc import AsyncIterator, Callable, Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any, TypeVar

import orjson

from gateway.store import rules, sqlite_ledger
from gateway.store.interface import (
    FORMAT,
    HOLDER_MS,
    MAX_WANTED,
    MEMO_MS,
    WANTED_MS,
    Call,
    CallResult,
    Document,
    Documents,
    Grant,
    LeaseRecord,
    Memory,
    Store,
    StoreError,
    StoreRefused,
    unknown_format,
)
from gateway.store.sqlite_file import DiskFull, SqliteFile
from gateway.store.sqlite_ledger import to_json

T = TypeVar("T")

_PURGE_MS = 1000
_BATCH = 2000

_SCHEMA = (
    "CREATE TABLE records (key TEXT PRIMARY KEY, value TEXT NOT NULL, expires INTEGER NOT NULL) WITHOUT ROWID",
    "CREATE INDEX records_by_expiry ON records (expires)",
    "CREATE TABLE documents (kind TEXT, name TEXT, tag TEXT NOT NULL, text TEXT NOT NULL, PRIMARY KEY (kind, name))",
    "CREATE TABLE versions (kind TEXT PRIMARY KEY, tag TEXT NOT NULL) WITHOUT ROWID",
    *sqlite_ledger.SCHEMA,
    f"PRAGMA user_version = {FORMAT}",
)
_READ = """
    SELECT (SELECT user_version FROM pragma_user_version), json_group_object(key, json(value)) FROM records
    WHERE key IN (SELECT value FROM json_each(?)) AND +expires > ?
"""
_WRITE = """
    INSERT OR REPLACE INTO records
    SELECT key, json_extract(value, '$[0]'), json_extract(value, '$[1]') FROM json_each(?)
"""
_VERSIONS = "SELECT (SELECT user_version FROM pragma_user_version), json_group_object(kind, tag) FROM versions"
_WRITE_DOCUMENTS = (
    "DELETE FROM documents WHERE kind = :kind AND name IN (SELECT key FROM json_each(:documents))",
    """INSERT INTO documents SELECT :kind, key, json_extract(value, '$[1]'), json_extract(value, '$[0]')
    FROM json_each(:documents) WHERE value IS NOT NULL""",
    "INSERT OR REPLACE INTO versions VALUES (:kind, :version)",
)
_LEASES = f"""json_group_array(json_array(substr(key, 7), value, expires)) FROM (
    SELECT * FROM records WHERE key > ? AND key < 'lease;' AND key NOT LIKE '%:slots' AND +expires > ?
    ORDER BY key LIMIT {_BATCH}
)"""
_PURGE = "DELETE FROM records WHERE key IN (SELECT key FROM records WHERE expires <= ? LIMIT 5000)"


class SqliteStore(Store):
    def __init__(self, folder: str, clock: Callable[[], float] = time.time, *, is_read_only: bool = False) -> None:
        self.file = SqliteFile(folder, _SCHEMA, is_read_only=is_read_only)
        self._clock = clock
        self._thread = ThreadPoolExecutor(1, "store")
        self._purged_at = 0

    def __str__(self) -> str:
        return self.file.path

    @cached_property
    def ledger(self) -> sqlite_ledger.SqliteLedger:
        return sqlite_ledger.SqliteLedger(self._write, self._select_value)

    def reserved(self) -> Store:
        """Writers take turns at the one file in any case, and every call is short."""
        return self

    async def open(self) -> None:
        try:
            await self._write(lambda database: None)
        except (StoreRefused, DiskFull):
            raise
        except StoreError as error:
            raise StoreRefused(f"{error}; set server.state_dir to a folder that the gateway may write") from None

    async def settle(self, call: Call) -> CallResult:
        return await self._write(lambda database: self._settle(database, call))

    async def holders(self) -> list[str]:
        found = await self._select_value("value FROM records WHERE key = 'holders'") or {}
        return [name for name, until in found.items() if until > self._clock() * 1000]

    async def leases(self) -> AsyncIterator[list[LeaseRecord]]:
        after = ""
        while rows := await self._select_value(_LEASES, f"lease:{after}", self._clock() * 1000):
            yield (records := [LeaseRecord(*row) for row in rows])
            after = max(one.key for one in records)

    async def put_leases(self, records: Sequence[LeaseRecord]) -> None:
        changes = to_json({f"lease:{one.key}": (one.value, one.expires) for one in records})
        await self._write(lambda database: database.execute(_WRITE, (changes,)).rowcount)

    async def memory(self) -> list[Memory]:
        pages = "pragma_page_count, pragma_freelist_count, pragma_page_size"
        used = await self._select_value(f"json((page_count - freelist_count) * page_size) FROM {pages}")
        return [Memory(lambda chain: True, used)]

    async def erase_leases(self, cell_id: str) -> int:
        def erase(database: sqlite3.Connection) -> int:
            for (text,) in database.execute("SELECT value FROM records WHERE key = 'wanted'").fetchall():
                others = {key: at for key, at in orjson.loads(text).items() if not key.startswith(f"{cell_id}:")}
                database.execute("UPDATE records SET value = ? WHERE key = 'wanted'", (to_json(others),))
            bounds = f"lease:{cell_id}:", f"lease:{cell_id};"  # The character after the colon.
            return database.execute("DELETE FROM records WHERE key >= ? AND key < ?", bounds).rowcount

        return await self._write(erase)

    async def budgets_taken(self, keys: Sequence[str]) -> dict[str, tuple[int, int]]:
        query = (
            "json_group_object(substr(key, 7), json(value)) FROM records WHERE key IN (SELECT value FROM json_each(?))"
        )
        found = await self._select(query, to_json([f"lease:{key}" for key in keys]))
        return {key: (ends, taken) for key, (ends, taken) in found.items()}

    async def wipe(self) -> None:
        await self._in_thread(self.file.cut_log)

    async def versions(self) -> dict[str, str]:
        return await self._select("json_group_object(kind, tag) FROM versions")

    async def counts(self, kinds: Sequence[str]) -> dict[str, int]:
        count = "SELECT count(*) FROM documents WHERE kind = j.value"
        return await self._select(f"json_group_object(j.value, ({count})) FROM json_each(?) AS j", to_json(kinds))

    async def tags(self, kind: str) -> dict[str, str]:
        return await self._select("json_group_object(name, tag) FROM documents WHERE kind = ?", kind)

    async def read(self, kind: str, names: Collection[str] | None = None) -> dict[str, Document]:
        query = "json_group_object(name, json_array(text, tag)) FROM documents WHERE kind = ?"
        if names is None:
            found = await self._select(query, kind)
        else:
            query += " AND name IN (SELECT value FROM json_each(?))"
            found = await self._select(query, kind, to_json(list(names)))
        return {name: Document(*row) for name, row in found.items()}

    async def put(self, documents: Mapping[str, Documents], version: str, if_versions: Mapping[str, str]) -> bool:
        def put(database: sqlite3.Connection) -> bool:
            found, text = database.execute(_VERSIONS).fetchone()
            if found != FORMAT:
                raise unknown_format(self, found)
            versions = orjson.loads(text)
            if any(versions.get(kind, "") != expected for kind, expected in if_versions.items()):
                return False
            for kind, some in documents.items():
                rows = to_json({name: one and tuple(one) for name, one in some.items()})
                for statement in _WRITE_DOCUMENTS:
                    database.execute(statement, {"kind": kind, "version": version, "documents": rows})
            return True

        return await self._write(put)

    async def close(self) -> None:
        await self._in_thread(self.file.close)
        self._thread.shutdown(wait=False)

    async def _select(self, query: str, *values: str) -> dict[str, Any]:
        return dict(await self._select_value(query, *values))

    async def _select_value(self, query: str, *values: object) -> Any:
        """One JSON value, or None if there is no row. A reader takes no lock."""

        def select(database: sqlite3.Connection) -> Any:
            row = database.execute(f"SELECT {query}", values).fetchone()
            return row and orjson.loads(row[0])

        return await self._in_thread(lambda: self.file.read(select))

    async def _write(self, work: Callable[[sqlite3.Connection], T]) -> T:
        return await self._in_thread(lambda: self.file.write(work))

    async def _in_thread(self, job: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, job)

    def _settle(self, database: sqlite3.Connection, call: Call) -> CallResult:
        now, memo_key = int(self._clock() * 1000), f"memo:{call.holder}"
        keys = [f"lease:{ask.key}" for ask in call.asks]
        found, text = database.execute(_READ, (to_json(["holders", "wanted", memo_key, *keys]), now)).fetchone()
        if found != FORMAT:
            raise unknown_format(self, found)
        records = orjson.loads(text)
        number, since, grants, had_gone_back = records.get(memo_key, (0, 0, [], False))
        if call.number < number:
            raise StoreError("a later call has overtaken this one")
        alive = {name: until for name, until in records.get("holders", {}).items() if until > now}
        had_lapsed, silent = call.holder not in alive, [one for one in records.get("holders", {}) if one not in alive]
        has_gone_back = number < call.previous or (number == call.number and had_gone_back)
        alive[call.holder] = now + HOLDER_MS
        wanted = {key: at for key, at in records.get("wanted", {}).items() if at > now - WANTED_MS}
        newly_wanted = [key for key, at in wanted.items() if at >= since]

        changes: dict[str, tuple[str, int]] = {}
        if call.number > number:
            grants = []
            for key, ask in zip(keys, call.asks, strict=True):
                one = ask._replace(is_forgotten=True) if has_gone_back else ask
                outcome = rules.settle(
                    one, records.get(key), call.holder, alive, now, call.is_restoring or has_gone_back
                )
                changes[key] = (to_json(outcome.record), outcome.expires)
                grants.append(tuple(outcome.grant))
                if outcome.is_short and len(alive) > 1:
                    wanted.pop(ask.key, None)
                    wanted[ask.key] = now
        answer = CallResult(
            now, len(alive), had_lapsed, list(map(Grant._make, grants)), newly_wanted, has_gone_back, silent
        )
        if call.is_last:
            del alive[call.holder]
        changes["holders"] = (to_json(alive), now + HOLDER_MS)
        changes[memo_key] = (to_json((call.number, now + 1, grants, has_gone_back)), now + MEMO_MS)
        if wanted:
            changes["wanted"] = (to_json(dict(list(wanted.items())[-MAX_WANTED:])), now + WANTED_MS)
        database.execute(_WRITE, (to_json(changes),))
        if abs(now - self._purged_at) >= _PURGE_MS:
            self._purged_at = now
            database.execute(_PURGE, (now,))
        return answer
