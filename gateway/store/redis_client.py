"""Send commands to the servers that hold their keys, through failovers and reshardings.

redis-py's own clients for Sentinel and clusters resend commands that may have run, fail when their pool is empty, and
build a TLS context on the event loop. So only its connections are used.
"""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from hashlib import sha1
from importlib.resources import files
from typing import Any

import orjson
from redis import exceptions

from gateway.config.values import Address
from gateway.store.interface import StoreError, StoreRefused, unknown_format
from gateway.store.redis_pool import Command
from gateway.store.redis_topology import Layout, Topology

STEPS = 3  # In one call: it may wait for a connection, and be sent from node to node.
BATCH = 500  # Items in one reply, which is parsed on the event loop.

Routed = tuple[str, Command]  # The prefix of its keys, and the command.

# A command that gets one of these has not run. ASK is waited out: a script needs all its keys on one node.
_TRY_AGAIN = (exceptions.AskError, exceptions.TryAgainError, exceptions.ClusterDownError, exceptions.ReadOnlyError)
_SCRIPTS = {
    sha1(text := one.read_bytes(), usedforsecurity=False).hexdigest(): (one.name, text)
    for one in files(__package__).iterdir()
    if one.name.endswith(".lua")
}
_HASHES = {name: digest for digest, (name, _) in _SCRIPTS.items()}


def script(name: str, prefix: str, keys: Sequence[str], *arguments: object) -> Routed:
    """A call of one of this folder's scripts. Each argument is sent as JSON."""
    encoded = [orjson.dumps(one, default=tuple) for one in arguments]
    return prefix, ("EVALSHA", _HASHES[name], len(keys), *(prefix + key for key in keys), *encoded)


def command(name: str, prefix: str, key: str, *arguments: object) -> Routed:
    return prefix, (name, prefix + key, *arguments)


class RedisClient:
    """Every method raises StoreError."""

    def __init__(self, topology: Topology, connections: int) -> None:
        self.topology = topology
        self.pool = topology.new_pool(connections)

    async def layout(self) -> Layout:
        async with self._calling([]):
            return await self.topology.layout()

    async def one(self, routed: Routed) -> Any:
        return (await self.each([routed]))[0]

    async def each(self, commands: Sequence[Routed], *, may_fail: bool = False) -> list[Any]:
        """The replies, in one round trip to each server. With `may_fail`, that of a refused command is its error."""
        replies: list[Any] = [None] * len(commands)
        left, pause = dict(enumerate(commands)), 0.01
        async with self._calling(replies):
            while left:
                await self._send(left, replies)
                if any(isinstance(reply, exceptions.ReadOnlyError) for reply in replies):
                    await self.topology.reconnect()
                if any(isinstance(reply, _TRY_AGAIN) for reply in replies):
                    self.topology.doubt()
                    await asyncio.sleep(pause)
                    pause = min(0.2, 2 * pause)
                left = {at: again for at, one in left.items() if (again := _again(one, replies[at]))}
        if not may_fail and (error := _first_error(replies)):
            raise self._failure(error)
        return replies

    async def scan(self, name: str, prefix: str, key: str) -> AsyncIterator[list[str]]:
        """With HSCAN or SSCAN, one key's members. With SCAN, the keys that match."""
        cursor = None
        while cursor != "0":
            arguments = (cursor or 0, "MATCH", prefix + key) if name == "SCAN" else (prefix + key, cursor or 0)
            cursor, found = await self.one((prefix, (name, *arguments, "COUNT", BATCH)))
            yield found

    async def _send(self, commands: dict[int, Routed], replies: list[Any]) -> None:
        layout, by_server = await self.topology.layout(), defaultdict[Address, list[int]](list)
        for at, (prefix, _) in commands.items():
            by_server[layout.address_of(prefix)].append(at)

        async def send_to(address: Address) -> None:
            some = by_server[address]
            for at, reply in zip(some, await self.pool.send(address, [commands[at][1] for at in some]), strict=True):
                replies[at] = reply

        if len(by_server) == 1:
            await send_to(*by_server)
        else:
            for failure in filter(None, await asyncio.gather(*map(send_to, by_server), return_exceptions=True)):
                raise failure

    @asynccontextmanager
    async def _calling(self, replies: list[Any]) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(STEPS * self.topology.url.step_seconds):
                yield
        except (exceptions.RedisError, OSError) as error:
            self.topology.doubt()
            raise self._failure(_first_error(replies) or error) from None

    def _failure(self, error: Exception) -> StoreError:
        where = self.topology.url
        if isinstance(error, exceptions.AuthenticationError):
            return StoreRefused(f"the store at {where} refused the password; check store.password")
        if isinstance(error, TimeoutError):
            return StoreError(f"the store at {where} did not answer in time")
        if isinstance(error, exceptions.OutOfMemoryError):
            return StoreError(f"the store at {where} is full; raise its maxmemory, or lower records.max_size")
        if isinstance(error, exceptions.ResponseError) and str(error).startswith("FORMAT "):
            return unknown_format(where, str(error).split()[1])
        return StoreError(f"the store at {where} failed: {error}")


def _first_error(replies: list[Any]) -> Exception | None:
    return next((reply for reply in replies if isinstance(reply, exceptions.ResponseError)), None)


def _again(routed: Routed, reply: object) -> Routed | None:
    prefix, sent = routed
    if isinstance(reply, exceptions.NoScriptError):
        return prefix, ("EVAL", _SCRIPTS[sent[1]][1], *sent[2:])
    return routed if isinstance(reply, _TRY_AGAIN) else None
