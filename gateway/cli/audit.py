"""`cellgate audit`"""

import json
import sys
from dataclasses import replace
from typing import Annotated

import typer

from gateway.cli import _records
from gateway.cli._options import CONFIG, Json
from gateway.cli._records import Config, From, To
from gateway.cli._tables import print_table
from gateway.config import values
from gateway.errors import UserError, printable
from gateway.files import read_text
from gateway.records.queries import AuditQuery, Row, read_audit, whole_chain
from gateway.records.vault import GATEWAY, Vault
from gateway.records.verify import ChainCheck, SavedTip, check_export, parse
from gateway.store.ledger import Ledger

MAX_EXPORT_BYTES = 2**31

command = typer.Typer(help="Read and check the audit chains.")


def _chain(text: str | None) -> str | None:
    try:
        return text if text is None else GATEWAY if text.strip().lower() == GATEWAY else values.cell_id(text)
    except ValueError as error:
        raise UserError(f"{error} (an export is named with --file)" if "/" in str(text) else str(error)) from None


_HELP = f"A cell's id, or {GATEWAY} for the gateway's own chain."
Chain = Annotated[str, typer.Argument(metavar="ID", callback=_chain, help=_HELP)]
AnyChain = Annotated[str | None, typer.Argument(metavar="[ID]", callback=_chain, help=f"{_HELP} Default: every chain.")]


@command.command()
def show(
    chain: Chain,
    kind: Annotated[str | None, typer.Option(help='Such as "refusals", "cell" or "cell.changed".')] = None,
    actor: Annotated[str | None, typer.Option(help="What this actor or operator did, or had done to it.")] = None,
    first: From = None,
    last: To = None,
    limit: Annotated[int, typer.Option(min=1, help="How many of the latest entries.")] = 50,
    config: Config = CONFIG,
    as_json: Json = False,
) -> None:
    """Show the latest entries, oldest first, with their personal fields opened."""
    first, last = _records.period(first, last, None)
    times = first or "", f"{last or '9999-12-31'}T23:59:59Z"

    async def find(ledger: Ledger, vault: Vault) -> list[Row]:
        query, rows = AuditQuery(chain=chain, kind=kind, actor=actor, times=times), list[Row]()
        while len(rows) < limit:
            some, after = await read_audit(ledger, vault, replace(query, limit=limit - len(rows)))
            rows += some
            if after is None:
                break
            query = replace(query, after=after)
        return rows[::-1]

    rows = _records.read(config, find)
    if as_json:
        print(json.dumps({"chain": chain, "entries": rows}, indent=2))
    elif rows:
        lines = ([*map(row.get, ("seq", "time", "kind")), _pairs(row.get("facts")), _personal(row)] for row in rows)
        print_table([("SEQ", "TIME", "KIND", "FACTS", "PERSONAL"), *lines])
    else:
        _records.warn(f"No such entries were found in {chain}.")


def _personal(row: Row) -> str:
    return "(unreadable)" if row["personal"] is None else _pairs(row["personal"])


def _pairs(fields: object) -> str:
    """Values are quoted, so that a name cannot pass for more fields."""
    pairs = fields.items() if isinstance(fields, dict) else ()
    return " ".join(f"{name}={json.dumps(value, ensure_ascii=False)}" for name, value in pairs if value is not None)


@command.command()
def export(chain: AnyChain = None, config: Config = CONFIG) -> None:
    """Print the entries as they are stored, one on each line. Personal fields stay sealed."""

    async def write(ledger: Ledger, _: Vault) -> None:
        for name in await _last_entries(ledger, chain):
            async for text in whole_chain(ledger, name):
                sys.stdout.buffer.write(f"{text}\n".encode())

    _records.read(config, write)


@command.command()
def tip(chain: AnyChain = None, config: Config = CONFIG) -> None:
    """Print where each chain now ends. Keep that elsewhere, and give it to `verify` later."""
    lasts = _records.read(config, lambda ledger, _: _last_entries(ledger, chain))
    broken = []
    for name, text in lasts.items():
        if entry := parse(text):
            print(printable(SavedTip(name, entry["seq"], entry["hash"])))
        else:
            broken.append(name)
    if broken:
        raise UserError(f"the last entry of {printable(', '.join(broken))} is broken; run `cellgate audit verify`")


async def _last_entries(ledger: Ledger, chain: str | None) -> dict[str, str]:
    if not (found := await ledger.last_entries([chain] if chain else await ledger.chains())):
        raise UserError(f"{chain or 'the store'} has no audit entries; check the id and --config")
    return {name: found[name][1] for name in sorted(found)}


@command.command()
def verify(
    chain: AnyChain = None,
    file: Annotated[str | None, typer.Option("--file", metavar="FILE", help="An export. It needs no config.")] = None,
    tip: Annotated[list[str] | None, typer.Option(help="An earlier tip, which must still be in its chain.")] = None,
    tips: Annotated[str | None, typer.Option(metavar="FILE", help="A file of earlier tips, one on each line.")] = None,
    config: Config = CONFIG,
    as_json: Json = False,
) -> None:
    """Find edited, removed and reordered entries, and with an earlier tip a cut tail. Exits 1 if there are any."""
    saved_tips = [SavedTip.parse(text) for text in [*(tip or ()), *(read_text(tips).split() if tips else ())]]
    if (tip or tips is not None) and not any(chain in (None, one.chain) for one in saved_tips):
        raise UserError(f"no tip{f' of {chain}' if chain else ''} was given; take one from `cellgate audit tip`")

    async def check_store(ledger: Ledger, _: Vault) -> list[ChainCheck]:
        names = [chain] if chain else sorted({*await ledger.chains(), *(one.chain for one in saved_tips)})
        checks = [ChainCheck(name, saved_tips) for name in names]
        for check in checks:
            async for text in whole_chain(ledger, check.chain):
                check.add(text)
            check.end()
        return checks

    if file is None:
        checks = _records.read(config, check_store)
    else:
        lines = read_text(file, MAX_EXPORT_BYTES).split("\n")
        checks = [one for one in check_export(lines, saved_tips) if chain in (None, one.chain) or not one.first]
        checks = [one for one in checks if one.count or chain in (None, one.chain)]
    if not checks:
        raise UserError(f"{file or 'the store'} has no audit entries{f' of {chain}' if chain else ''} to check")
    is_intact = not any(one.faults for one in checks)
    if as_json:
        print(json.dumps({"intact": is_intact, "chains": list(map(_summary, checks))}, indent=2))
    else:
        for one in checks:
            trimmed = f"; entries before {one.first} were trimmed" if one.first > 1 else ""
            for text in one.faults or [f"intact, entries {one.first} to {one.tip.seq}, since {one.since}{trimmed}"]:
                print(printable(f"{one.chain}: {text}"))
            for kind, seq in one.losses.items():
                print(printable(f"{one.chain}: entry {seq} is {kind}, so what came just before it may have been lost"))
    raise typer.Exit(0 if is_intact else 1)


def _summary(check: ChainCheck) -> Row:
    tip = None if check.faults else str(SavedTip(check.chain, check.tip.seq, check.tip.hash))
    summary = {"chain": check.chain, "entries": check.count, "first": check.first, "tip": tip, "faults": check.faults}
    return summary | ({"losses": check.losses} if check.losses else {})
