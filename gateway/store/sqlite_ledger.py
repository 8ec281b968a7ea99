"""Records in SQLite. As with leases, a call moves all its rows in a few statements, as JSON."""

import operator
import sqlite3
import time
from collections.abc import Awaitable, Callable, Collection, Sequence
from typing import Any

import orjson

from gateway.store.interface import MAX_AMOUNT, MEMO_MS
from gateway.store.ledger import OTHERS, TOTAL, Amounts, Append, Page

SCHEMA = (
    "CREATE TABLE usage (cell TEXT, day TEXT, actor TEXT, amounts TEXT, PRIMARY KEY (cell, day, actor)) WITHOUT ROWID",
    "CREATE TABLE audit (chain TEXT, number INTEGER, text TEXT NOT NULL, PRIMARY KEY (chain, number)) WITHOUT ROWID",
)
_LISTED = "FROM json_each(?) AS j"
_AT = [f"json_extract(j.value, '$[{index}]')" for index in range(4)]
_ROWS = (
    "json_group_array(json_array(cell, day, actor, json(amounts))) "
    f"{_LISTED} CROSS JOIN usage ON cell = {_AT[0]} AND day = {_AT[1]} AND actor = {_AT[2]}"
)
_LAST = "FROM audit WHERE chain = j.value ORDER BY number DESC LIMIT 1"
_DROPPED_AT_ONCE = 2000  # Leases wait for the same thread.

Transact = Callable[[Callable[[sqlite3.Connection], Any]], Awaitable[Any]]


class SqliteLedger:
    """The total of a page is followed by how many names the page has."""

    def __init__(self, write: Transact, select: Callable[..., Awaitable[Any]]) -> None:
        self._write = write
        self._select = select

    async def add_usage(self, writer: str, number: int, rows: Sequence[tuple[Page, str, Amounts]], most: int) -> None:
        def add(database: sqlite3.Connection) -> None:
            memo = f"usage:{writer}"
            last = database.execute("SELECT value FROM records WHERE key = ?", (memo,)).fetchone()
            if last and int(last[0]) >= number:
                return
            keys = {(*page, actor) for page, actor, _ in rows}
            keys |= {(*page, one) for page in {row[0] for row in rows} for one in (OTHERS, TOTAL)}
            held = {tuple(row[:3]): row[3] for row in _one(database, _ROWS, to_json(list(keys)))}
            for page, actor, amounts in rows:
                total = held.setdefault((*page, TOTAL), [0] * (len(amounts) + 1))
                if len(actor) > 1 and (*page, actor) not in held:
                    actor = actor if total[-1] < most else OTHERS
                    total[-1] += actor != OTHERS
                total[:-1] = _sum(total, amounts)
                held[*page, actor] = _sum(held.get((*page, actor)), amounts)
            changed = to_json([(*key, amounts) for key, amounts in held.items()])
            database.execute(f"INSERT OR REPLACE INTO usage SELECT {', '.join(_AT)} {_LISTED}", (changed,))
            expires = int(time.time() * 1000) + MEMO_MS
            database.execute("INSERT OR REPLACE INTO records VALUES (?, ?, ?)", (memo, str(number), expires))

        await self._write(add)

    async def pages(self, cell: str | None, days: tuple[str, str], start: Page, limit: int) -> list[Page]:
        # Each step seeks the next page, so that the actors' rows are never walked.
        found: list[Page] = []
        at = max(start, Page(cell or "", days[0]))
        query = "json_array(cell, day) FROM usage WHERE (cell, day) >= (?, ?) ORDER BY cell, day LIMIT 1"
        while len(found) < limit and (row := await self._select(query, *at)) and cell in (None, row[0]):
            page = Page(*row)
            if days[0] <= page.day <= days[1]:
                found.append(page)
            at = Page(page.cell, max(days[0], f"{page.day} ") if page.day < days[1] else "~")
        return found

    async def usage(self, page: Page) -> dict[str, Amounts]:
        query = "json_group_object(actor, json(amounts)) FROM usage WHERE cell = ? AND day = ? AND actor != ?"
        return dict(await self._select(query, *page, TOTAL))

    async def totals(self, pages: Sequence[Page]) -> dict[Page, Amounts]:
        rows = await self._select(_ROWS, to_json([(*page, TOTAL) for page in pages]))
        return {Page(cell, day): amounts[:-1] for cell, day, _, amounts in rows}

    async def drop_usage(self, page: Page) -> int:
        statement = "DELETE FROM usage WHERE cell = ? AND day = ?"
        return max(0, int(await self._write(lambda database: database.execute(statement, page).rowcount)) - 1)

    async def append(self, appends: Sequence[Append]) -> list[bool]:
        def append(database: sqlite3.Connection) -> list[bool]:
            query = f"json_group_object(j.value, coalesce((SELECT number {_LAST}), 0)) {_LISTED}"
            last = _one(database, query, to_json([one.chain for one in appends]))
            fitting = [one for one in appends if last[one.chain] == one.after]
            rows = [(one.chain, *pair) for one in fitting for pair in enumerate(one.texts, one.after + 1)]
            database.execute(f"INSERT INTO audit SELECT {', '.join(_AT[:3])} {_LISTED}", (to_json(rows),))
            floors = [(one.chain, one.floor) for one in fitting if one.floor > 1]
            database.executemany("DELETE FROM audit WHERE chain = ? AND number < ?", floors)
            return [last[one.chain] == one.after or _is_in(database, one) for one in appends]

        return list(await self._write(append))

    async def put_entries(self, chain: str, entries: Sequence[tuple[int, str]]) -> None:
        statement = f"INSERT OR REPLACE INTO audit SELECT ?, {', '.join(_AT[:2])} {_LISTED}"
        await self._write(lambda database: database.execute(statement, (chain, to_json(entries))).rowcount)

    async def last_entries(self, chains: Collection[str]) -> dict[str, tuple[int, str]]:
        query = f"json_group_object(j.value, json((SELECT json_array(number, text) {_LAST}))) {_LISTED}"
        return {
            chain: tuple(last) for chain, last in (await self._select(query, to_json(list(chains)))).items() if last
        }

    async def entries(self, chain: str, start: int, limit: int, *, is_backwards: bool = False) -> list[tuple[int, str]]:
        where = "number <= ? ORDER BY number DESC" if is_backwards else "number >= ? ORDER BY number"
        rows = f"SELECT * FROM audit WHERE chain = ? AND {where} LIMIT ?"
        query = f"json_group_array(json_array(number, text)) FROM ({rows})"
        return sorted(map(tuple, await self._select(query, chain, start, limit)), reverse=is_backwards)

    async def chains(self) -> list[str]:
        following = "SELECT (SELECT min(chain) FROM audit WHERE chain > name) FROM names WHERE name IS NOT NULL"
        first = "SELECT min(chain) FROM audit"
        names = f"WITH RECURSIVE names(name) AS ({first} UNION ALL {following}) SELECT * FROM names"
        return sorted(await self._select(f"json_group_array(name) FROM ({names}) WHERE name IS NOT NULL"))

    async def drop_chain(self, chain: str) -> int:
        some = f"SELECT number FROM audit WHERE chain = :chain ORDER BY number LIMIT {_DROPPED_AT_ONCE}"
        statement, total = f"DELETE FROM audit WHERE chain = :chain AND number IN ({some})", 0
        while count := await self._write(lambda database: database.execute(statement, {"chain": chain}).rowcount):
            total += count
        return total


def _sum(old: Amounts | None, new: Amounts) -> Amounts:
    total = list(map(operator.add, old, new)) if old else new
    return total if max(total) <= MAX_AMOUNT else [min(MAX_AMOUNT, amount) for amount in total]


def _is_in(database: sqlite3.Connection, one: Append) -> bool:
    query = "SELECT text FROM audit WHERE chain = ? AND number = ?"
    return bool(database.execute(query, (one.chain, one.after + len(one.texts))).fetchone() == (one.texts[-1],))


def _one(database: sqlite3.Connection, query: str, *values: object) -> Any:
    return orjson.loads(database.execute(f"SELECT {query}", values).fetchone()[0])


def to_json(value: Any) -> str:
    return orjson.dumps(value).decode()
