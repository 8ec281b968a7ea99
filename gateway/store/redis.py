"""The store for a fleet: Redis or Valkey, through atomic scripts."""

import time
from collections.abc import AsyncIterator, Collection, Mapping, Sequence
from functools import cached_property, partial
from typing import Self

import orjson
from redis.exceptions import OutOfMemoryError

from gateway.config import schema
from gateway.config.values import Address
from gateway.store.interface import (
    FORMAT,
    Call,
    CallResult,
    Document,
    Documents,
    LeaseRecord,
    Memory,
    Store,
    unknown_format,
)
from gateway.store.redis_client import BATCH, RedisClient, command, script
from gateway.store.redis_leases import Settler
from gateway.store.redis_ledger import RedisLedger
from gateway.store.redis_topology import Topology
from gateway.store.redis_url import RedisUrl

CONNECTIONS = 16  # To each server, besides those that are reserved.


class RedisStore(Store):
    def __init__(self, client: RedisClient) -> None:
        self._client = client
        self._settler = Settler(client)

    @classmethod
    def of(cls, settings: schema.Store) -> Self:
        """Raises UserError."""
        return cls(RedisClient(Topology(RedisUrl(settings)), CONNECTIONS))

    def __str__(self) -> str:
        return str(self._client.topology.url)

    @cached_property
    def ledger(self) -> RedisLedger:
        return RedisLedger(self._client)

    def reserved(self) -> Store:
        return RedisStore(RedisClient(self._client.topology, 1))

    async def open(self) -> None:
        if (found := await self._client.one(command("GET", await self._home(), "format"))) is None:
            await self.put({}, "", {})
        elif found != str(FORMAT):
            raise unknown_format(self, found)

    async def settle(self, call: Call) -> CallResult:
        return await self._settler.settle(call)

    async def holders(self) -> list[str]:
        home = await self._home()
        now, _ = await self._client.one((home, ("TIME",)))
        return list(await self._client.one(command("ZRANGEBYSCORE", home, "holders", f"{now}000", "+inf")))

    async def leases(self) -> AsyncIterator[list[LeaseRecord]]:
        for prefix in (await self._client.layout()).prefixes:
            async for found in self._client.scan("SCAN", prefix, "lease:*"):
                keys = [key.removeprefix(f"{prefix}lease:") for key in found if not key.endswith(":slots")]
                asked = [command(name, prefix, f"lease:{key}") for key in keys for name in ("GET", "PTTL")]
                replies, now = await self._client.each(asked), int(time.time() * 1000)
                rows = zip(keys, replies[::2], replies[1::2], strict=True)
                yield [LeaseRecord(key, value, now + left) for key, value, left in rows if value and left > 0]

    async def put_leases(self, records: Sequence[LeaseRecord]) -> None:
        layout, now = await self._client.layout(), int(time.time() * 1000)
        lasting = [(key, value, expires - now) for key, value, expires in records if expires > now]
        await self._client.each(
            [command("SET", layout.prefix_of(key), f"lease:{key}", value, "PX", left) for key, value, left in lasting]
        )

    async def memory(self) -> list[Memory]:
        layout, found = await self._client.layout(), []

        def holds(address: Address, chain: str) -> bool:
            return layout.address_of(layout.prefix_of(chain)) == address

        for address, prefix in dict(zip(layout.addresses, layout.prefixes, strict=True)).items():
            # An ACL may forbid INFO. A write that changes nothing still shows whether the server is full.
            asked = [(prefix, ("INFO", "memory")), command("SET", prefix, "probe", "", "XX")]
            text, probe = await self._client.each(asked, may_fail=True)
            info = dict(line.partition(":")[::2] for line in text.splitlines()) if isinstance(text, str) else {}
            used = int(info.get("used_memory", 0)) - int(info.get("mem_not_counted_for_evict", 0))
            limit, policy = int(info.get("maxmemory", 0)), info.get("maxmemory_policy", "noeviction")
            is_full, eviction = isinstance(probe, OutOfMemoryError), "" if policy == "noeviction" else policy
            found.append(Memory(partial(holds, address), used, limit, is_full, eviction))
        return found

    async def erase_leases(self, cell_id: str) -> int:
        client, count = self._client, 0
        prefix = (await client.layout()).prefix_of(cell_id)
        wanted = await client.one(command("ZRANGE", prefix, "wanted", 0, -1))
        await client.each([command("ZREM", prefix, "wanted", key) for key in wanted if key.startswith(f"{cell_id}:")])
        async for keys in client.scan("SCAN", prefix, f"lease:{cell_id}:*"):
            count += await client.one((prefix, ("UNLINK", *keys))) if keys else 0
        return count

    async def budgets_taken(self, keys: Sequence[str]) -> dict[str, tuple[int, int]]:
        layout = await self._client.layout()
        values = await self._client.each([command("GET", layout.prefix_of(key), f"lease:{key}") for key in keys])
        return {key: tuple(orjson.loads(value)) for key, value in zip(keys, values, strict=True) if value}

    async def wipe(self) -> None:
        """The server rewrites its own files when it sees fit, and may not let a client ask for that."""

    async def versions(self) -> dict[str, str]:
        return await self._hash("versions")

    async def counts(self, kinds: Sequence[str]) -> dict[str, int]:
        home = await self._home()
        asked = [command("HLEN", home, f"{part}:{kind}") for kind in kinds for part in ("documents", "tags")]
        # Only a write shows that a primary has become a replica.
        *counts, _ = await self._client.each([*asked, command("DEL", home, "probe")], may_fail=True)
        if not all(isinstance(count, int) for count in counts):
            counts = await self._client.each(asked)
        return dict(zip(kinds, map(min, counts[::2], counts[1::2]), strict=True))

    async def tags(self, kind: str) -> dict[str, str]:
        return await self._hash(f"tags:{kind}")

    async def read(self, kind: str, names: Collection[str] | None = None) -> dict[str, Document]:
        wanted, found = list(await self.tags(kind) if names is None else names), {}
        for start in range(0, len(wanted), BATCH):
            some = wanted[start : start + BATCH]
            values = await self._client.one(command("HMGET", await self._home(), f"documents:{kind}", *some))
            for name, value in zip(some, values, strict=True):
                if value is not None:
                    tag, _, text = value.partition(" ")
                    found[name] = Document(text, tag)
        return found

    async def put(self, documents: Mapping[str, Documents], version: str, if_versions: Mapping[str, str]) -> bool:
        keys = ["format", "versions", *(f"{part}:{kind}" for kind in documents for part in ("documents", "tags"))]
        call = FORMAT, version, dict(if_versions), [(kind, dict(some)) for kind, some in documents.items()]
        return bool(await self._client.one(script("write.lua", await self._home(), keys, call)))

    async def close(self) -> None:
        await self._client.topology.close()

    async def _home(self) -> str:
        """The prefix of the documents."""
        return (await self._client.layout()).prefixes[0]

    async def _hash(self, key: str) -> dict[str, str]:
        found: dict[str, str] = {}
        async for flat in self._client.scan("HSCAN", await self._home(), key):
            found.update(zip(flat[::2], flat[1::2], strict=True))
        return found
