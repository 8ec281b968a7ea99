"""The fleet's keys for assertions, in the store: sealed, unless some replica could not open them.

Keys in the clear win over sealed ones, since the first release, and a replica with no share in `records.keys`, can use
no others. Such a replica makes new ones. A key that has only ever been sealed is never written in the clear.
"""

import asyncio
import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from math import inf
from typing import Any, Protocol

import orjson

from gateway.auth.assertion import SigningKey, rotated
from gateway.config.schema import Server
from gateway.store.documents import SECRETS, SIGNING_KEYS, UNSEALED
from gateway.store.interface import Document, Store, StoreError, is_of_first_release
from gateway.store.mirror import Mirror

log = logging.getLogger(__name__)

NAME = "assertion"
UNSEALED_SECONDS = 60
START_SECONDS = 5  # In which a replica that has just written keys in the clear makes itself known.


class Sealer(Protocol):
    @property
    def why_not(self) -> str:
        """Why `seal` gave None."""

    async def seal(self, purpose: str, value: Any) -> str | None:
        """Raises StoreError."""

    async def open(self, purpose: str, text: str) -> Any:
        """None if this replica has not the key. Raises StoreError, also if the key is only out of reach for now."""


class SigningKeys:
    """Of replicas that change the keys at once, one wins. Every coroutine raises StoreError."""

    def __init__(self, store: Store, mirror: Mirror, sealer: Sealer, server: Server) -> None:
        self.current: tuple[SigningKey, ...] = ()
        self._store = store
        self._mirror = mirror
        self._sealer = sealer
        self._server = server
        self._lock = asyncio.Lock()
        self._plain: Document | None = None
        self._sealed: Document | None = None
        self._is_open = False  # Whether `_sealed` opens here.
        self._seal_after = self._claim_after = -inf
        self._logged = ""

    async def read(self) -> None:
        async with self._lock:
            await self._read()

    async def tend(self, *, are_used: bool) -> None:
        """Make, rotate and seal the keys, as is due."""
        async with self._lock:
            await self._read()
            if are_used or self._plain:
                held, server = self.current if self._plain or self._is_open else (), self._server
                keys = rotated(held, time.time(), server.assertion_key_lifetime, server.assertion_ttl)
                if self._plain or keys != held:
                    await self._write(keys if are_used else held, is_forced=False)

    async def replace(self) -> None:
        """After a leak: every key goes at once, with no overlap."""
        async with self._lock:
            await self._mirror.refresh()
            await self._read()
            if self._sealed and not self._is_open:
                await self._mirror.write(SECRETS, {NAME: None})
                await self._read()
            await self._write((SigningKey.make(time.time()),), is_forced=True)

    async def _read(self) -> None:
        plain, sealed = (self._mirror.documents(kind).get(NAME) for kind in (SIGNING_KEYS, SECRETS))
        if plain and plain != self._plain:
            self._seal_after = time.monotonic() + START_SECONDS if self.current else -inf
            self.current = _parsed(orjson.loads(plain.text))
        if sealed != self._sealed or (sealed and not self._is_open) or (self._plain and not plain):
            found = sealed and await self._sealer.open(NAME, sealed.text)
            self._is_open = bool(found)
            self.current = _parsed(found) if found and not plain else self.current
        self._plain, self._sealed = plain, sealed

    async def _write(self, keys: tuple[SigningKey, ...], *, is_forced: bool) -> None:
        mirror, rows = self._mirror, [list(key) for key in keys]
        old_plain, old_sealed = mirror.documents(SIGNING_KEYS), mirror.documents(SECRETS)
        if not is_forced and (old_plain.get(NAME), old_sealed.get(NAME)) != (self._plain, self._sealed):
            return
        is_sealed = self._is_open and not self._plain
        text = None if self._sealed and not self._is_open else await self._sealer.seal(NAME, rows)
        if text is None and is_sealed:
            raise StoreError(f"the keys that sign assertions cannot be sealed: {self._sealer.why_not}")
        if text is None:
            await self._ask_for_plain_keys()
        if text and (is_sealed or await self._may_seal()):
            if await mirror.write(SECRETS, {NAME: text}, None if is_forced else old_sealed) and self._plain:
                await mirror.write(SIGNING_KEYS, {NAME: None}, None if is_forced else old_plain)
                log.info("the keys that sign assertions are now sealed")
                with suppress(StoreError):
                    await self._store.wipe()
        elif keys != self.current:
            await mirror.write(SIGNING_KEYS, {NAME: orjson.dumps(rows).decode()}, None if is_forced else old_plain)
        await self._read()

    async def _may_seal(self) -> bool:
        if time.monotonic() < self._seal_after:
            return False
        if any(map(is_of_first_release, await self._store.holders())):
            self._warn("a replica of the first release shares the store; they are sealed once it has been upgraded")
            return False
        if any(float(one.text) > time.time() for one in (await self._store.read(UNSEALED)).values()):
            self._warn("another replica has not the key; give every replica the same records.keys")
            return False
        return True

    async def _ask_for_plain_keys(self) -> None:
        other_key = "they were sealed under another key; give every replica the same records.keys, or replace them"
        self._warn(self._sealer.why_not or other_key)
        if time.monotonic() > self._claim_after:
            await self._store.write(UNSEALED, {"until": str(time.time() + UNSEALED_SECONDS)})
            self._claim_after = time.monotonic() + UNSEALED_SECONDS / 3

    def _warn(self, cause: str) -> None:
        if cause != self._logged:
            self._logged = cause
            log.warning("the keys that sign assertions are not sealed, so whoever reads the store can sign: %s", cause)


def _parsed(rows: Sequence[Any]) -> tuple[SigningKey, ...]:
    return tuple(map(SigningKey._make, rows))
