"""Each kind of store, with the same handles for a test to pull."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from gateway.config import schema
from gateway.store.redis import RedisStore
from gateway.store.sqlite import SqliteStore
from gateway.store.sqlite_file import FILE_NAME
from tests.support.config import Table
from tests.support.valkey import Valkey
from tests.support.valkey_groups import Cluster, Sentinels

ENGINES = ("sqlite", "valkey")
ALL_ENGINES = (*ENGINES, "sentinel", "cluster")


class SqliteEngine:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._file = folder / FILE_NAME
        self._skipped = 0.0

    def tables(self, **server: object) -> Table:
        """What a gateway's config needs to use this store."""
        return {"server": {"state_dir": self._folder, **server}}

    def connect(self) -> SqliteStore:
        return SqliteStore(str(self._folder), lambda: time.time() + self._skipped)

    def age_holders(self, milliseconds: int) -> None:
        self._skipped += milliseconds / 1000

    def set_format(self, number: int) -> None:
        with closing(sqlite3.connect(self._file)) as database:
            database.execute(f"PRAGMA user_version = {number}")

    def contents(self) -> object:
        with closing(sqlite3.connect(self._file)) as database:
            pragmas = [database.execute(f"PRAGMA {name}").fetchone() for name in ("user_version", "journal_mode")]
            return pragmas, list(database.iterdump())

    @contextmanager
    def frozen(self) -> Iterator[None]:
        with closing(sqlite3.connect(self._file, isolation_level=None)) as database:
            database.execute("BEGIN IMMEDIATE")
            yield


class ValkeyEngine:
    def __init__(self, server: Valkey | Sentinels | Cluster, folder: Path) -> None:
        self._keys = folder / "keys"
        self.server = server

    def frozen(self):
        return self.server.frozen()

    def down(self):
        return self.server.down()

    def tables(self, **server: object) -> Table:
        return {"server": server, "store": self.server.table, "records": {"keys": self._keys}}

    def connect(self) -> RedisStore:
        return RedisStore.of(schema.Store(**self.server.table))

    def age_holders(self, milliseconds: int) -> None:
        """The server's clock cannot be moved, so the holders' deadlines are."""
        for client, key in self._keys_like("*:holders"):
            for holder in client.zrange(key, 0, -1):
                client.zincrby(key, -milliseconds, holder)

    def set_format(self, number: int) -> None:
        for prefix, client in self.server.partitions().items():
            client.set(f"{prefix}format", number)

    def contents(self) -> object:
        return {key: client.dump(key) for client, key in self._keys_like("*")}

    def _keys_like(self, pattern: str):
        return [(client, key) for client in set(self.server.partitions().values()) for key in client.scan_iter(pattern)]


Engine = SqliteEngine | ValkeyEngine
SERVERS = {"valkey": Valkey, "sentinel": Sentinels, "cluster": Cluster}


@contextmanager
def empty_engine(name: str, folder: Path) -> Iterator[Engine]:
    if name == "sqlite":
        yield SqliteEngine(folder)
    else:
        with SERVERS[name](folder) as server:
            yield ValkeyEngine(server, folder)
