"""The SQLite store's file: one thread's connection to it, and its transactions."""

import errno
import fcntl
import os
import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from gateway.store.interface import FORMAT, StoreError, unknown_format

T = TypeVar("T")

FILE_NAME = "cellgate.db"
LOCK_SECONDS = 2
_CHECK_SECONDS = 0.25  # Between looks at whether the file is still there.
_NO_ROOM = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_SHMSIZE, sqlite3.SQLITE_IOERR_WRITE)
# A checkpoint that runs beside another connection's commit can damage the file, except in these versions.
HAS_WAL_RESET_BUG = not any(
    fixed <= sqlite3.sqlite_version_info < until
    for fixed, until in (((3, 44, 6), (3, 45)), ((3, 50, 7), (3, 51)), ((3, 51, 3), (99,)))
)


class DiskFull(StoreError):
    pass


class SqliteFile:
    """Every method blocks, and raises StoreError."""

    def __init__(self, folder: str, schema: Sequence[str], *, is_read_only: bool) -> None:
        self.path = os.path.join(folder, FILE_NAME)
        self._folder = folder
        self._schema = schema
        self._is_read_only = is_read_only
        self._database: sqlite3.Connection | None = None
        self._folder_lock: int | None = None
        self._inode = 0
        self._checked_at = 0.0

    def read(self, work: Callable[[sqlite3.Connection], T]) -> T:
        if not self._is_read_only:
            with suppress(DiskFull), self._as_store_error():
                return _transact(self._connected(), "BEGIN", work)
        with self._as_store_error(), closing(self._connect_to_read()) as database:
            return _transact(database, "BEGIN", work)

    def write(self, work: Callable[[sqlite3.Connection], T]) -> T:
        if self._is_read_only:
            raise StoreError(f"the store at {self.path} is open for reading alone")
        with self._as_store_error():
            database = self._connected()
            with self._writing_alone():
                return _transact(database, "BEGIN IMMEDIATE", work)

    def cut_log(self) -> None:
        """Old pages stay in the write-ahead log until it is cut, which needs a moment with no reader."""
        give_up = time.monotonic() + LOCK_SECONDS
        while time.monotonic() < give_up:
            with self._as_store_error():
                database = self._connected()
                with self._writing_alone():
                    if not _execute(database, "PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]:
                        return
            time.sleep(0.002)
        raise StoreError(f"another program is reading the store at {self.path}; close it, and try again")

    def close(self) -> None:
        if self._database is not None:
            with suppress(sqlite3.Error):
                self._database.close()
        if self._folder_lock is not None:
            os.close(self._folder_lock)
        self._database = self._folder_lock = None

    def _connected(self) -> sqlite3.Connection:
        """SQLite would go on writing to a file that has been removed or replaced."""
        if self._database is not None and time.monotonic() > self._checked_at + _CHECK_SECONDS:
            self._checked_at = time.monotonic()
            if not os.path.exists(self.path) or os.stat(self.path).st_ino != self._inode:
                self.close()
        return self._database or self._connect()

    def _connect(self) -> sqlite3.Connection:
        os.makedirs(self._folder, 0o700, exist_ok=True)
        self._folder_lock = os.open(self._folder, os.O_RDONLY) if HAS_WAL_RESET_BUG else None
        self._database = database = sqlite3.connect(self.path, timeout=0, isolation_level=None)
        self._inode = os.stat(self.path).st_ino
        self._check_format(database)  # Before anything is written, the journal mode included.
        database.execute("PRAGMA secure_delete = ON")  # So that what is erased does not linger in free pages.
        _execute(database, "PRAGMA synchronous = NORMAL")  # A commit survives the process, if not the power.
        if not _format_of(database) or _execute(database, "PRAGMA journal_mode").fetchone()[0] != "wal":
            with self._writing_alone():
                _execute(database, "PRAGMA journal_mode = WAL")
                _transact(database, "BEGIN IMMEDIATE", self._create_tables)
        return database

    def _create_tables(self, database: sqlite3.Connection) -> None:
        for statement in () if _format_of(database) else self._schema:
            database.execute(statement)

    def _connect_to_read(self) -> sqlite3.Connection:
        """With no gateway running, a reader would make journal files, which need room and the right owner."""
        if not self._is_read_only and not (os.path.exists(self.path) and os.path.getsize(self.path)):
            database = sqlite3.connect(":memory:", isolation_level=None)  # There has never been room for a store.
            self._create_tables(database)
            return database
        log = Path(f"{self.path}-wal")
        mode = "mode=ro" if log.exists() and log.stat().st_size else "immutable=1"
        uri = f"{Path(self.path).absolute().as_uri()}?{mode}"
        database = sqlite3.connect(uri, timeout=0, uri=True, isolation_level=None)
        try:
            self._check_format(database)
        except BaseException:
            database.close()
            raise
        return database

    def _check_format(self, database: sqlite3.Connection) -> None:
        if (found := _format_of(database)) not in (0, FORMAT):
            self.close()
            raise unknown_format(self.path, found)

    @contextmanager
    def _writing_alone(self) -> Iterator[None]:
        """SQLite's own lock ends with a commit, before the checkpoint that follows. This one covers both."""
        if (lock := self._folder_lock) is None:
            yield
            return
        _when_unlocked(lambda: fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB))
        try:
            yield
        finally:
            fcntl.flock(lock, fcntl.LOCK_UN)

    @contextmanager
    def _as_store_error(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            is_full = getattr(error, "sqlite_errorcode", 0) in _NO_ROOM or getattr(error, "errno", 0) == errno.ENOSPC
            self.close()
            if is_full:
                raise DiskFull(f"the store at {self.path} cannot be written; make room on its disk") from None
            cause = "database is locked" if _is_locked(error) else getattr(error, "strerror", error)
            raise StoreError(f"the store at {self.path} failed: {cause}") from None


def _format_of(database: sqlite3.Connection) -> int:
    return int(_execute(database, "PRAGMA user_version").fetchone()[0])


def _transact(database: sqlite3.Connection, begin: str, work: Callable[[sqlite3.Connection], T]) -> T:
    _execute(database, begin)
    with database:
        return work(database)


def _execute(database: sqlite3.Connection, statement: str) -> sqlite3.Cursor:
    return _when_unlocked(lambda: database.execute(statement))


def _is_locked(error: Exception) -> bool:
    return isinstance(error, BlockingIOError) or getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_BUSY


def _when_unlocked(step: Callable[[], T]) -> T:
    """SQLite's own wait for a lock backs off to 100 ms, which is half of what a rate may wait for the store."""
    give_up = time.monotonic() + LOCK_SECONDS
    while True:
        try:
            return step()
        except (sqlite3.OperationalError, BlockingIOError) as error:
            if not _is_locked(error) or time.monotonic() > give_up:
                raise
            time.sleep(0.001)
