"""Each cell's key, fetched from the keyring that the whole fleet shares.

The store names that keyring. A replica that finds another, or an empty folder where a volume should be, makes no key:
nobody else could read what it sealed, and an erasure would not destroy it.
"""

import asyncio
import logging
import os
import secrets
from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from time import monotonic
from typing import TypeVar

from gateway.errors import UserError
from gateway.records.keyrings import Keyring
from gateway.records.seal import KEY_BYTES, Seal
from gateway.store.documents import VAULT
from gateway.store.interface import Store, StoreError

log = logging.getLogger(__name__)

T = TypeVar("T")

GATEWAY = "_gateway"  # The gateway's own chain and key. No cell's id starts so.
MARKER = "_keyring"  # The entry of a keyring that holds its id.
KEY_FORMAT = "v1:"
MAX_HELD = 20_000
CALL_SECONDS = 5  # Less than a stopping process waits for its records.
RETRY_SECONDS = 2


class KeysUnreachable(UserError):
    pass


class Vault:
    def __init__(
        self, keyring: Keyring, store: Store, epoch_of: Callable[[str], str], *, is_read_only: bool = False
    ) -> None:
        self.has_other_keyring = False  # It is within reach, but is not the one that the store names.
        self._keyring = keyring
        self._store = store
        self._is_read_only = is_read_only
        self._epoch_of = epoch_of
        self._held: OrderedDict[str, tuple[str, bytes]] = OrderedDict()  # A cipher takes 30 times the room.
        self._threads = ThreadPoolExecutor(2, "keys")  # Not the shared pool: a volume that hangs blocks its threads.
        self._id: str | None = None
        self._faults: dict[str, tuple[str, float]] = {}  # Why, and when to try again: by cell, or MARKER for them all.

    @property
    def fault(self) -> str | None:
        return next((text for text, _ in self._faults.values()), None)

    async def seal_of(self, cell_id: str, *, may_make: bool = True) -> Seal | None:
        """None if the keys are out of reach, which is logged, or if none exists or may be made. Raises StoreError."""
        epoch, may_make = self._epoch_of(cell_id), may_make and not self._is_read_only
        if (held := self._held.get(cell_id)) is not None and held[0] == epoch:
            return Seal(held[1])
        if self._is_backing_off(MARKER) or self._is_backing_off(cell_id):
            return None
        try:
            with self._tracking_faults(MARKER):
                await self._check_keyring(may_claim=may_make)
            with self._tracking_faults(cell_id):
                key = await self._fetch(f"{cell_id}.key", may_make)
        except KeysUnreachable:
            return None
        if key is None:
            return None
        self._held[cell_id] = epoch, key
        if len(self._held) > MAX_HELD:
            self._held.popitem(last=False)
        return Seal(key)

    async def check(self) -> None:
        """Notice a fault, or its end, without waiting until a key is needed. Raises StoreError."""
        if not self._is_backing_off(MARKER):
            with suppress(KeysUnreachable), self._tracking_faults(MARKER):
                await self._check_keyring(may_claim=False)
        for cell_id in list(self._faults.keys() - {MARKER}):
            self._held.pop(cell_id, None)
            await self.seal_of(cell_id, may_make=False)

    async def destroy(self, cell_id: str) -> bool:
        """Raises KeysUnreachable or StoreError."""
        self._held.pop(cell_id, None)
        await self._check_keyring(may_claim=False)
        return await self._call(self._keyring.destroy, f"{cell_id}.key")

    def forget_erased(self) -> None:
        for cell_id in [cell_id for cell_id, (epoch, _) in self._held.items() if epoch != self._epoch_of(cell_id)]:
            del self._held[cell_id]

    def _is_backing_off(self, name: str) -> bool:
        return name in self._faults and monotonic() < self._faults[name][1]

    @contextmanager
    def _tracking_faults(self, name: str) -> Iterator[None]:
        began = monotonic()
        try:
            yield
        except KeysUnreachable as error:
            if not self._faults and not self._is_read_only:
                log.error("%s. Until then, records are kept without the names of actors", error)
            # Records wait while a keyring hangs, so one that does is asked seldom.
            self._faults[name] = str(error), monotonic() + max(RETRY_SECONDS, 5 * (monotonic() - began))
            raise
        if self._faults.pop(name, None) and not self._faults:
            log.info("the keys to the records are within reach again")

    async def _fetch(self, name: str, may_make: bool) -> bytes | None:
        text = await self._get(name, KEY_FORMAT + os.urandom(KEY_BYTES).hex() if may_make else None)
        if text is None:
            return None
        with suppress(ValueError):
            if text.startswith(KEY_FORMAT) and len(key := bytes.fromhex(text[len(KEY_FORMAT) :])) == KEY_BYTES:
                return key
        raise KeysUnreachable(f"{name} in {self._keyring} is not a key that this release knows; restore it")

    async def _check_keyring(self, *, may_claim: bool) -> None:
        """Raises KeysUnreachable if the fleet has one, and this is not it."""
        if self._id is None:
            if not (found := await self._store.read(VAULT)) and may_claim:
                await self._store.write(VAULT, {"id": await self._get(MARKER, secrets.token_hex(16))}, if_version="")
                if not (found := await self._store.read(VAULT)):
                    raise StoreError("the store did not keep the name of the keyring")
            if not found:
                return
            self._id = found["id"].text
        self.has_other_keyring = await self._get(MARKER, None) != self._id
        if self.has_other_keyring:
            expected, self._id = self._id, None
            raise KeysUnreachable(
                f"{self._keyring} does not hold the keys to this store's records; give every replica the same "
                f"records.keys, or, if they are lost for good, write {expected} into {MARKER} there to start anew"
            )

    async def _get(self, name: str, otherwise: str | None) -> str | None:
        text = await self._call(self._keyring.get, name)
        if text is None and otherwise is not None:
            await self._call(self._keyring.add, name, otherwise)
            if (text := await self._call(self._keyring.get, name)) is None:
                raise KeysUnreachable(f"{self._keyring} does not show a key that was just made; wait a moment")
        return text

    async def _call(self, method: Callable[..., T], *arguments: str) -> T:
        try:
            async with asyncio.timeout(CALL_SECONDS):
                return await asyncio.get_running_loop().run_in_executor(self._threads, method, *arguments)
        except TimeoutError:
            raise KeysUnreachable(f"{self._keyring} did not answer within {CALL_SECONDS} s; check it") from None
        except UserError as error:
            raise KeysUnreachable(str(error)) from None
