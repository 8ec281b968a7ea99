"""The mirror on a replica's own disk, for a start at which the store is out of reach or has forgotten."""

import asyncio
import logging
import shutil
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import orjson

from gateway.errors import UserError
from gateway.files import write_file
from gateway.store.documents import FLEET, MIRRORED, REVOCATIONS
from gateway.store.interface import Document, new_tag
from gateway.store.stamps import KEPT_SECONDS, Copy, Stamp, stamp_name

log = logging.getLogger(__name__)

FORMAT = 1
FOLDER = "mirror"
LARGE = 1000  # A kind with more stamps than this is saved at most once a second.


class MirrorFiles:
    def __init__(self, state_dir: str, address: str) -> None:
        self.was_of_a_server = False  # And not of a SQLite file, which would still have all that the copy has.
        self._folder = Path(state_dir, FOLDER)
        self._first_release_file = Path(state_dir, "revocations.json")
        self._address = address
        self._saved: dict[str, Copy] = {}
        self._saved_at = 0.0
        self._is_failing = False
        self._lock = asyncio.Lock()

    def __str__(self) -> str:
        return str(self._folder)

    def read(self) -> tuple[dict[str, Copy], bool] | None:
        """The copies, and whether they are of the store at this address. It blocks."""
        try:
            if not self._path(FLEET).exists():
                return self._read_first_release()
            if time.time() - self._path(FLEET).stat().st_mtime > KEPT_SECONDS:
                log.warning("%s is over %d days old, and is not used", self, KEPT_SECONDS // 86400)
                return None
            files = {
                kind: orjson.loads(self._path(kind).read_bytes()) for kind in MIRRORED if self._path(kind).exists()
            }
            if any(one["format"] != FORMAT for one in files.values()):
                raise ValueError
            copies = {
                kind: Copy({name: Document(*pair) for name, pair in one["documents"].items()}, dict(one["stamps"]))
                for kind, one in files.items()
            }
            self.was_of_a_server = "://" in files[FLEET]["store"]
            return copies, files[FLEET]["store"] == self._address
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            log.warning("%s cannot be read, so revocations are unknown until the store answers", self)
            return None

    def set_aside(self) -> None:
        """It may be all that is left of that store. It blocks."""
        aside = self._folder.with_suffix(".previous")
        log.warning("%s holds a copy of another store than %s, so it is moved to %s", self, self._address, aside)
        shutil.rmtree(aside, ignore_errors=True)
        with suppress(OSError):
            self._folder.rename(aside)

    async def save(self, copies: Mapping[str, Copy], *, is_last: bool) -> None:
        """Only what has changed. A failure is logged, and tried again at the next call."""
        async with self._lock:
            is_rested = is_last or time.monotonic() > self._saved_at + 1
            changed = {kind: one for kind, one in copies.items() if one is not self._saved.get(kind)}
            due = {kind: one for kind, one in changed.items() if is_rested or len(one.stamps) <= LARGE}
            if due:
                await asyncio.to_thread(self._write, due, dict(copies))
                self._saved_at = time.monotonic()

    def _write(self, due: Mapping[str, Copy], everything: Mapping[str, Copy]) -> None:
        try:
            copies = due if self._path(FLEET).exists() else everything
            for kind in sorted(copies, key=lambda kind: kind == FLEET):  # Its file says that the others are there.
                if copies[kind].stamps or kind == FLEET or self._path(kind).exists():
                    content = {"format": FORMAT, "store": self._address, **copies[kind]._asdict()}
                    write_file(self._path(kind), orjson.dumps(content, default=tuple), private=True)
                self._saved[kind] = copies[kind]
        except (UserError, OSError) as error:
            if not self._is_failing:
                log.warning("%s; after a restart, this replica could not restore what the store has lost", error)
            self._is_failing = True
            return
        self._is_failing = False
        with suppress(OSError):
            self._first_release_file.unlink()

    def _read_first_release(self) -> tuple[dict[str, Copy], bool] | None:
        """It has the marks alone, so each revocation is taken to be for ever."""
        if not self._first_release_file.exists():
            return None
        tag, cells = new_tag(), orjson.loads(self._first_release_file.read_bytes())["cells"]
        documents = {f"{cell_id}:{mark}:0": Document("{}", tag) for cell_id, marks in cells.items() for mark in marks}
        return {REVOCATIONS: Copy(documents, dict.fromkeys(map(stamp_name, documents), str(Stamp(1, tag))))}, True

    def _path(self, kind: str) -> Path:
        return self._folder / f"{kind}.json"
