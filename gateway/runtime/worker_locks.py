"""Know at once that a worker on this machine has died. Each locks a file while it lives, and removes it as it stops."""

import asyncio
import fcntl
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from gateway.store.interface import Call, Store, StoreError

FOLDER = "workers"
_AFTER_EVERY_CALL = 10**13
_STORE_SECONDS = 1


class WorkerLock:
    """Without it, as on a full disk, a death shows when the store has not heard from the worker for a while."""

    def __init__(self, state_dir: str, holder: str) -> None:
        self._path = Path(state_dir, FOLDER, holder)
        self._descriptor: int | None = None

    async def take(self, store: Store, on_dead: Callable[[str], None]) -> None:
        """And free the slots of those that have died."""
        for holder in await asyncio.to_thread(self._take):
            on_dead(holder)
            with suppress(StoreError, TimeoutError):
                async with asyncio.timeout(_STORE_SECONDS):
                    await store.settle(Call(holder, _AFTER_EVERY_CALL, [], is_last=True))

    def release(self) -> None:
        if self._descriptor is not None:
            with suppress(OSError):
                self._path.unlink()
            os.close(self._descriptor)

    def _take(self) -> list[str]:
        folder, dead = self._path.parent, []
        with suppress(OSError):
            os.makedirs(folder.parent, 0o700, exist_ok=True)
            folder.mkdir(0o700, exist_ok=True)
            draft = folder / f".{self._path.name}"  # Nobody must find it before it is locked.
            self._descriptor = os.open(draft, os.O_CREAT | os.O_RDONLY, 0o600)
            fcntl.flock(self._descriptor, fcntl.LOCK_EX)
            draft.rename(self._path)
        for path in folder.glob("[!.]*"):
            with suppress(OSError), path.open() as file:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                path.unlink()
                dead.append(path.name)
        return dead
