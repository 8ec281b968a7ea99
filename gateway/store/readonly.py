"""Open the gateway's store for a command that only reads, and leave it exactly as it was."""

import os

from gateway.config.schema import Settings
from gateway.store import make_store
from gateway.store.interface import Store
from gateway.store.sqlite import SqliteStore


async def store_to_read(settings: Settings) -> Store:
    """Call `exists` in place of its `open`. Raises UserError."""
    if not isinstance(store := make_store(settings), SqliteStore):
        return store
    await store.close()
    return SqliteStore(settings.server.state_dir, is_read_only=True)


async def exists(store: Store) -> bool:
    """Raises StoreError if it is out of reach, or has an unknown format."""
    if (is_file := isinstance(store, SqliteStore)) and _is_absent(str(store)):
        return False
    # Opening checks the format, but would also mark a store that is empty.
    if await store.versions() and not is_file:
        await store.open()
    return True


def _is_absent(path: str) -> bool:
    """A folder that may not be entered is not an absent store."""
    try:
        os.stat(path)
    except OSError as error:
        return isinstance(error, FileNotFoundError)
    return False
