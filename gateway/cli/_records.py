"""What the commands that read records share. They go to the store itself, and write nothing."""

import asyncio
import os
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from datetime import date
from typing import Annotated, TypeVar

import typer

from gateway.config.layers import ConfigError
from gateway.config.schema import Settings
from gateway.config.sources import read_main
from gateway.errors import UserError, printable
from gateway.records.keyrings import keyring_of
from gateway.records.vault import Vault
from gateway.store.interface import Store
from gateway.store.ledger import Ledger
from gateway.store.readonly import exists, store_to_read

T = TypeVar("T")

Config = Annotated[str, typer.Option(metavar="FILE", help="The gateway's config, for its store and keys.")]
From = Annotated[str | None, typer.Option("--from", metavar="DAY", help="The first day, in UTC: 2026-01-31, 2026-01.")]
To = Annotated[str | None, typer.Option("--to", metavar="DAY", help="The last day or month, which is included.")]
Month = Annotated[str | None, typer.Option(metavar="YYYY-MM", help="One month, in place of --from and --to.")]


def settings_of(path: str) -> Settings:
    """Raises UserError."""
    if not os.path.exists(path):
        raise UserError(f"{path} does not exist; name the gateway's config with --config")
    if (main := read_main(path)).faults:
        raise ConfigError(main.faults)
    return main.settings


@asynccontextmanager
async def existing_store(settings: Settings) -> AsyncIterator[Store]:
    """Raises UserError."""
    store = await store_to_read(settings)
    try:
        if not await exists(store):
            raise UserError(f"there is no store at {store}; check server.state_dir, or start the gateway once")
        yield store
    finally:
        await store.close()


def read(path: str, work: Callable[[Ledger, Vault], Awaitable[T]]) -> T:
    """Raises UserError."""
    settings = settings_of(path)

    async def run() -> T:
        async with existing_store(settings) as store:
            vault = Vault(keyring_of(settings), store, lambda _: "", is_read_only=True)
            result = await work(store.ledger, vault)
        if vault.fault:
            warn(f"names cannot be shown: {vault.fault}")
        return result

    return asyncio.run(run())


def warn(text: str) -> None:
    print(printable(text), file=sys.stderr)


def period(first: str | None, last: str | None, month: str | None) -> tuple[str | None, str | None]:
    """Its first and last day."""
    if month is not None:
        if first is not None or last is not None:
            raise UserError("give either --month, or --from and --to")
        if month.count("-") != 1:
            raise UserError(f"{month!r} is not a month; write it like 2026-01")
        first = last = month
    days = None if first is None else _day(first, [1]), None if last is None else _day(last, [31, 30, 29, 28])
    if days[0] and days[1] and days[0] > days[1]:
        raise UserError(f"the period ends on {days[1]}, before it starts; swap --from and --to")
    return days


def _day(text: str, of_month: list[int]) -> str:
    parts = text.strip().split("-")
    for day in of_month:
        with suppress(ValueError, OverflowError):
            if len(parts[0]) == 4 and len(parts) in (2, 3):
                return date(int(parts[0]), int(parts[1]), int(parts[2]) if parts[2:] else day).isoformat()
    raise UserError(f"{text!r} is not a day or a month; write it like 2026-01-31 or 2026-01")
