"""Which server holds which keys: one server, the primary that Sentinel names, or the shards of a cluster.

Keys fall into partitions, each with a prefix of its own. One server has one partition. A cluster has sixteen, whose
hash tags lie evenly over its slots, so that one script can work on the keys of many cells.
"""

import asyncio
import random
import zlib
from binascii import crc_hqx
from collections import Counter
from contextlib import suppress
from itertools import count
from time import monotonic
from typing import NamedTuple

from redis.exceptions import AuthenticationError, RedisError, ResponseError

from gateway.config.values import Address
from gateway.store.interface import StoreError, StoreRefused
from gateway.store.redis_pool import Pool
from gateway.store.redis_url import RedisUrl

PREFIX = "cellgate:"
PARTITIONS = 16  # Part of the stored format.
SENTINEL_SECONDS = 0.3  # After a planned failover the old primary takes writes for a while, so only asking shows it.
_STRAGGLER_SECONDS = 0.1  # How long the first answer waits for the others.
_MAX_ASKED = 5
_SLOTS = 16384


def _tag_in(part: int) -> tuple[str, int]:
    slots = ((tag, crc_hqx(b"%d" % tag, 0) % _SLOTS) for tag in count())
    return next((f"{PREFIX}{{{tag}}}:", slot) for tag, slot in slots if slot * PARTITIONS // _SLOTS == part)


CLUSTER_SLOTS = dict(map(_tag_in, range(PARTITIONS)))  # By prefix.


class Layout(NamedTuple):
    prefixes: tuple[str, ...]  # The first has the documents too.
    addresses: tuple[Address, ...]  # Of each partition's primary.
    others: frozenset[Address] = frozenset()  # Nodes that can be asked when those fail.

    def prefix_of(self, key: str) -> str:
        """For a cell's id, or a key that starts with one and a colon."""
        return self.prefixes[zlib.crc32(key.partition(":")[0].encode()) % len(self.prefixes)]

    def address_of(self, prefix: str) -> Address:
        return self.addresses[self.prefixes.index(prefix)]


class Topology:
    def __init__(self, url: RedisUrl) -> None:
        self.url = url
        self._pools = [Pool(url, 1)]
        self._layout: Layout | None = None
        self._asking: asyncio.Task[None] | None = None
        self._asked_at = 0.0

    def new_pool(self, size: int) -> Pool:
        self._pools.append(Pool(self.url, size))
        return self._pools[-1]

    async def layout(self) -> Layout:
        """As last known. Only the first call waits. Raises StoreError, RedisError or OSError."""
        if self._layout is None:
            await asyncio.shield(self._ask_soon())
        elif self.url.primary_name and monotonic() > self._asked_at + SENTINEL_SECONDS:
            self._ask_soon()
        assert self._layout is not None
        return self._layout

    def doubt(self) -> None:
        """A server has failed, or sent us elsewhere."""
        if self._layout and (self.url.primary_name or self._layout.others):
            self._ask_soon()

    async def reconnect(self) -> None:
        """A name may lead to another server by now."""
        for pool in self._pools[1:]:
            await pool.close()

    async def close(self) -> None:
        if self._asking is not None:
            self._asking.cancel()
            await asyncio.wait([self._asking])
        for pool in self._pools:
            await pool.close()

    def _ask_soon(self) -> asyncio.Task[None]:
        if self._asking is None or self._asking.done():
            self._asked_at, self._asking = monotonic(), asyncio.create_task(self._ask_several())
            self._asking.add_done_callback(lambda done: done.cancelled() or done.exception())  # Nobody may wait.
        return self._asking

    async def _ask_several(self) -> None:
        """The commonest answer holds, since one that is cut off from the others still names the old primary."""
        others = list(self._layout.others) if self._layout else []
        asked = dict.fromkeys([*self.url.seeds, *random.sample(others, min(len(others), _MAX_ASKED))])
        ask = self._ask_sentinel if self.url.primary_name else self._ask_node
        tasks = [asyncio.create_task(ask(address)) for address in asked]
        try:
            for answer in asyncio.as_completed(tasks):
                with suppress(RedisError, OSError, StoreError):
                    await answer
                    break
            await asyncio.wait(tasks, timeout=_STRAGGLER_SECONDS)
        finally:
            for task in tasks:
                task.cancel()
            results = await asyncio.gather(*tasks, return_exceptions=True)
        if not (votes := Counter(one for one in results if isinstance(one, Layout))):
            raise next(one for one in results if isinstance(one, BaseException))
        self._layout = max(votes, key=lambda one: (votes[one], one == self._layout))

    async def _ask_sentinel(self, address: Address) -> Layout:
        name = self.url.primary_name
        try:
            (reply,) = await self._pools[0].send(address, [("SENTINEL", "GET-MASTER-ADDR-BY-NAME", name)])
        except AuthenticationError:
            raise StoreRefused(
                f"the Sentinel at {address} refused the password; check store.sentinel_password"
            ) from None
        if not isinstance(reply, list):
            raise StoreError(f"{address} is not a Sentinel that knows a primary named {name}; check store.url")
        return Layout((PREFIX,), (Address(reply[0], int(reply[1])),))

    async def _ask_node(self, address: Address) -> Layout:
        (ranges,) = await self._pools[0].send(address, [("CLUSTER", "SLOTS")])
        if isinstance(ranges, ResponseError):
            if len(self.url.seeds) > 1 or self._layout or str(ranges).startswith("BUSY"):
                raise StoreError(f"{address} does not answer as a node of a cluster ({ranges}); check store.url")
            await self._pools[0].close()
            return Layout((PREFIX,), (address,))
        nodes = {
            (first, last): [Address(host or address.host, port) for host, port, *_ in primary_first]
            for first, last, *primary_first in ranges
        }
        slots = CLUSTER_SLOTS.values()
        owners = [some[0] for slot in slots for (first, last), some in nodes.items() if first <= slot <= last]
        if len(owners) != PARTITIONS:
            raise StoreError(f"some slots of the cluster at {self.url} have no node; check it with `cluster info`")
        return Layout(tuple(CLUSTER_SLOTS), tuple(owners), frozenset().union(*nodes.values()))
