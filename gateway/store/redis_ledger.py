"""Records in Redis: a hash for each page of usage, and a sorted set for each chain, in their cell's partition."""

from collections import defaultdict
from collections.abc import Collection, Sequence

import orjson

from gateway.store.interface import FORMAT, MAX_AMOUNT, MEMO_MS
from gateway.store.ledger import TOTAL, Amounts, Append, Page
from gateway.store.redis_client import BATCH, RedisClient, command, script

_NAMES = "#"  # The field that counts a page's names.


class RedisLedger:
    def __init__(self, client: RedisClient) -> None:
        self._client = client

    async def add_usage(self, writer: str, number: int, rows: Sequence[tuple[Page, str, Amounts]], most: int) -> None:
        layout, parts, scripts = await self._client.layout(), defaultdict(list), []
        for page, actor, amounts in rows:
            parts[layout.prefix_of(page.cell)].append((" ".join(page), actor, amounts))
        for prefix, some in parts.items():
            keys = ["format", f"usage_writer:{writer}", "usage_pages", *(f"usage:{page}" for page, _, _ in some)]
            scripts.append(script("usage.lua", prefix, keys, (FORMAT, MEMO_MS, MAX_AMOUNT, number, most, some)))
        await self._client.each(scripts)

    async def pages(self, cell: str | None, days: tuple[str, str], start: Page, limit: int) -> list[Page]:
        layout, found = await self._client.layout(), list[Page]()
        low, high = "[" + " ".join(max(start, Page(cell or "", days[0]))), "+" if cell is None else f"[{cell} {days[1]}"
        prefixes = layout.prefixes if cell is None else [layout.prefix_of(cell)]
        while len(found) < limit:
            asked = [command("ZRANGEBYLEX", one, "usage_pages", low, high, "LIMIT", 0, BATCH) for one in prefixes]
            replies = await self._client.each(asked)
            last = min(
                (some[-1] for some in replies if len(some) == BATCH), default=None
            )  # Up to here none is missing.
            names = sorted(name for some in replies for name in some if last is None or name <= last)
            found += [page for name in names if days[0] <= (page := Page(*name.split(" "))).day <= days[1]]
            if last is None:
                break
            low = f"({last}"
        return found[:limit]

    async def usage(self, page: Page) -> dict[str, Amounts]:
        rows: dict[str, Amounts] = {}
        async for flat in self._client.scan("HSCAN", await self._prefix(page.cell), _key(page)):
            pairs = zip(flat[::2], flat[1::2], strict=True)
            rows |= {actor: orjson.loads(text) for actor, text in pairs if actor not in (TOTAL, _NAMES)}
        return rows

    async def totals(self, pages: Sequence[Page]) -> dict[Page, Amounts]:
        layout = await self._client.layout()
        texts = await self._client.each(
            [command("HGET", layout.prefix_of(one.cell), _key(one), TOTAL) for one in pages]
        )
        return {page: orjson.loads(text) for page, text in zip(pages, texts, strict=True) if text}

    async def drop_usage(self, page: Page) -> int:
        prefix, keys = await self._prefix(page.cell), [_key(page), "usage_pages"]
        return int(await self._client.one(script("drop.lua", prefix, keys, (" ".join(page), False))))

    async def append(self, appends: Sequence[Append]) -> list[bool]:
        layout, parts = await self._client.layout(), defaultdict(list)
        for one in appends:
            parts[layout.prefix_of(one.chain)].append(one)
        scripts = [
            script(
                "append.lua", prefix, ["format", "audit_chains", *(f"audit:{a.chain}" for a in some)], (FORMAT, some)
            )
            for prefix, some in parts.items()
        ]
        results = dict(zip(parts, map(iter, await self._client.each(scripts)), strict=True))
        return [bool(next(results[layout.prefix_of(one.chain)])) for one in appends]

    async def put_entries(self, chain: str, entries: Sequence[tuple[int, str]]) -> None:
        prefix, flat = await self._prefix(chain), [part for entry in entries for part in entry]
        await self._client.each(
            [command("ZADD", prefix, f"audit:{chain}", *flat), command("SADD", prefix, "audit_chains", chain)]
        )

    async def last_entries(self, chains: Collection[str]) -> dict[str, tuple[int, str]]:
        layout = await self._client.layout()
        asked = [command("ZRANGE", layout.prefix_of(one), f"audit:{one}", -1, -1, "WITHSCORES") for one in chains]
        found = await self._client.each(asked)
        return {chain: (int(float(last[1])), last[0]) for chain, last in zip(chains, found, strict=True) if last}

    async def entries(self, chain: str, start: int, limit: int, *, is_backwards: bool = False) -> list[tuple[int, str]]:
        name, end = ("ZREVRANGEBYSCORE", "-inf") if is_backwards else ("ZRANGEBYSCORE", "+inf")
        asked = command(name, await self._prefix(chain), f"audit:{chain}", start, end, "WITHSCORES", "LIMIT", 0, limit)
        flat = await self._client.one(asked)
        return [(int(float(number)), text) for text, number in zip(flat[::2], flat[1::2], strict=True)]

    async def chains(self) -> list[str]:
        names: set[str] = set()
        for prefix in (await self._client.layout()).prefixes:
            async for some in self._client.scan("SSCAN", prefix, "audit_chains"):
                names.update(some)
        return sorted(names)

    async def drop_chain(self, chain: str) -> int:
        prefix, keys = await self._prefix(chain), [f"audit:{chain}", "audit_chains"]
        return int(await self._client.one(script("drop.lua", prefix, keys, (chain, True))))

    async def _prefix(self, cell_id: str) -> str:
        return (await self._client.layout()).prefix_of(cell_id)


def _key(page: Page) -> str:
    return f"usage:{page.cell} {page.day}"
