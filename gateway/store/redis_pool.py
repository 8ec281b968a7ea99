"""A bounded number of connections to each Redis server. Callers wait their turn for one."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from redis.asyncio import Connection
from redis.exceptions import RedisError, ResponseError

from gateway.config.values import Address
from gateway.store.redis_url import RedisUrl

Command = tuple[Any, ...]


class Pool:
    def __init__(self, url: RedisUrl, size: int) -> None:
        self._url = url
        self._turns: dict[Address, asyncio.Semaphore] = defaultdict(lambda: asyncio.Semaphore(size))
        self._idle: dict[Address, list[Connection]] = defaultdict(list)

    async def send(self, address: Address, commands: Sequence[Command]) -> list[Any]:
        """In one round trip. A command that is refused has a ResponseError as its reply. Raises RedisError, OSError."""
        async with self._turns[address]:
            await self.is_connected(address)
            idle = self._idle[address]
            connection = idle.pop() if idle else self._url.connection(address)
            try:
                if not connection.is_connected:
                    async with asyncio.timeout(self._url.step_seconds):
                        await connection.connect()  # type: ignore[no-untyped-call]
                async with asyncio.timeout(self._url.step_seconds):
                    await connection.send_packed_command(connection.pack_commands(commands))
                    replies = [await _reply(connection) for _ in commands]
            except BaseException:
                await connection.disconnect(nowait=True)
                raise
            if self._idle.get(address) is idle:
                idle.append(connection)
            else:
                await connection.disconnect(nowait=True)
            return replies

    async def is_connected(self, address: Address) -> bool:
        """Whether the next command will go on an old connection. Those that the server has closed are dropped."""
        idle = self._idle[address]
        while idle:
            if not await _is_spoiled(connection := idle.pop()):
                idle.append(connection)
                return True
            await connection.disconnect(nowait=True)
        return False

    async def close(self) -> None:
        """Those in use close when they are done. The pool can be used again."""
        idle, self._idle = self._idle, defaultdict(list)
        for connections in idle.values():
            for connection in connections:
                await connection.disconnect(nowait=True)


async def _is_spoiled(connection: Connection) -> bool:
    """Whether the server closed it while it was idle."""
    with suppress(RedisError):
        return await connection.can_read()
    return True


async def _reply(connection: Connection) -> Any:
    try:
        return await connection.read_response()
    except ResponseError as error:
        return error.with_traceback(None)
