"""`cellgate store`"""

import asyncio
import os
import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from time import monotonic
from typing import Annotated

import typer

from gateway.cli._options import CONFIG
from gateway.cli._records import Config, existing_store, settings_of
from gateway.config import schema
from gateway.errors import UserError
from gateway.files import encoding_of, replacing
from gateway.records.keyrings import keyring_of
from gateway.store import backup as archive
from gateway.store import make_store

command = typer.Typer(help="Back up the store, restore it, or move it to another kind of store.")

File = Annotated[Path, typer.Argument(metavar="FILE", help="The backup.")]


class _Tally:
    """Shows progress on standard error: at once, and then once a second."""

    def __init__(self) -> None:
        self._counts = Counter[str]()
        self._shown_at = 0.0

    def __str__(self) -> str:
        return ", ".join(f"{count:,} {what}" for what, count in self._counts.items()) or "nothing"

    def add(self, what: str, count: int) -> None:
        self._counts[what.removeprefix("first ")] += count
        if monotonic() >= self._shown_at + 1:
            self._shown_at = monotonic()
            print(f"so far: {self}", file=sys.stderr)


@command.command()
def backup(
    file: File,
    config: Config = CONFIG,
    sqlite: Annotated[
        bool, typer.Option("--sqlite", help="Read the file in state_dir, whatever store.url says.")
    ] = False,
) -> None:
    """Write all that the store holds to a file. The gateway may serve meanwhile."""
    settings, tally = settings_of(config), _Tally()
    if file.exists() and file.stat().st_size and archive.HEADING not in next(_lines(file))[:100]:
        raise UserError(f"{file} exists and is not a backup; choose another name")

    async def run() -> None:
        async with existing_store(replace(settings, store=schema.Store()) if sqlite else settings) as store:
            await archive.refuse_if_half_restored(store)
            with replacing(file, private=True) as output:
                await archive.dump(store, output.write, tally.add)

    asyncio.run(run())
    print(f"{file} has {tally}")
    print("The keys that seal names and signing keys are not in it; back up records.keys too, in another place.")


@command.command()
def restore(file: File, config: Config = CONFIG) -> None:
    """Load a backup into an empty store of any kind. Do it before any gateway starts on that store."""
    settings, tally = settings_of(config), _Tally()
    print(f"checking {file}", file=sys.stderr)
    digest, store = archive.check(_lines(file), str(file)), make_store(settings)

    async def run() -> None:
        try:
            await archive.load(store, _lines(file), str(file), digest, tally.add)
        finally:
            await store.close()

    asyncio.run(run())
    print(f"{store} now has {tally}")
    print(f"The gateway needs the keys that it had, in {keyring_of(settings)}.")


def _lines(path: Path) -> Iterator[str]:
    """What does not decode is replaced, and so fails the digest."""
    try:
        if not os.path.isfile(path) and os.stat(path):
            raise UserError(f"{path} is not a regular file; name a file")
        with path.open("rb") as start:
            encoding = encoding_of(start.read(4))
        with path.open(encoding="utf-8-sig" if encoding == "utf-8" else encoding, errors="replace") as file:
            yield from iter(lambda: file.readline(archive.MAX_LINE), "")
    except OSError as error:
        raise UserError(f"{path} cannot be read ({error.strerror}); check the path and its permissions") from None
