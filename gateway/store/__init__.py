"""State that workers and replicas share: one interface, with SQLite and Redis behind it."""

from gateway.config import schema
from gateway.config.schema import Settings
from gateway.errors import UserError
from gateway.store.interface import Store
from gateway.store.sqlite import SqliteStore


def make_store(settings: Settings) -> Store:
    """The configured store. Nothing is opened yet. Raises UserError."""
    store = settings.store
    if store.url is None:
        if store != schema.Store(patience=store.patience):
            raise UserError("these settings are for Redis or Valkey; add store.url, or remove them")
        return SqliteStore(settings.server.state_dir)
    try:
        from gateway.store.redis import RedisStore
    except ImportError:
        raise UserError("a Redis or Valkey store needs an extra; run `pip install 'cellgate[redis]'`") from None
    return RedisStore.of(store)
