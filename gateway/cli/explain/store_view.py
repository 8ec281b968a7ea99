"""The store as `explain` sees it: one that is absent or down reads as empty, and nothing can be written."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any, NamedTuple, cast

from gateway.catalog.catalog import Catalog
from gateway.catalog.live import LiveCatalog
from gateway.config.schema import Settings
from gateway.records.keyrings import keyring_of
from gateway.records.secrets import Secrets
from gateway.records.vault import Vault
from gateway.store.interface import Store, StoreError
from gateway.store.mirror import Mirror
from gateway.store.readonly import exists, store_to_read

_READS = ("versions", "counts", "tags", "read", "budgets_taken")
UNKNOWN = "registry cells, a stored bundle, revocations, stored keys and budgets' use are not known"


class StoreView(NamedTuple):
    store: Store
    status: str  # Where it was read from, or why it was not.
    is_read: bool = False
    is_down: bool = False  # As opposed to not yet made.

    def live(self, catalog: Catalog) -> LiveCatalog:
        vault = Vault(keyring_of(catalog.settings), self.store, lambda _: "", is_read_only=True)
        return LiveCatalog(catalog, self.store, Mirror(self.store), Secrets(vault, catalog.settings))


class _ReadOnlyStore:
    """A store that can only be read, and that is empty if given None. Start-up code that would write is refused."""

    def __init__(self, store: Store | None) -> None:
        self._store = store

    def __str__(self) -> str:
        return str(self._store)

    def __getattr__(self, name: str) -> Callable[..., Awaitable[Any]]:
        async def call(*arguments: object, **named: object) -> Any:
            if name not in _READS:
                raise StoreError("explain only reads the store")
            return await getattr(self._store, name)(*arguments, **named) if self._store else {}

        return call


@asynccontextmanager
async def open_to_read(settings: Settings) -> AsyncIterator[StoreView]:
    store, empty = await store_to_read(settings), cast(Store, _ReadOnlyStore(None))
    try:
        if await exists(store):
            found = StoreView(cast(Store, _ReadOnlyStore(store)), f"read from {store}", is_read=True)
        else:
            found = StoreView(empty, f"there is none at {store} yet, so {UNKNOWN}")
    except StoreError as error:
        found = StoreView(empty, f"{error}; so {UNKNOWN}", is_down=True)
    try:
        yield found
    finally:
        await store.close()
