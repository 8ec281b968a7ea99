"""`cellgate cell`: the admin API from a shell."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlencode

import tomli_w
import typer

from gateway.cli._admin import AdminClient, AdminRefusal
from gateway.cli._options import CONFIG, Config, Id, Json, Url
from gateway.cli._tables import print_table
from gateway.config.layers import Fault
from gateway.config.redaction import leaves, redacted_keys
from gateway.config.tables import Key
from gateway.errors import UserError, printable
from gateway.files import read_text, write_file

command = typer.Typer(help="List, add, check, change and erase the cells of a running gateway.")


IfMatch = Annotated[str | None, typer.Option(metavar="ETAG", help="Only if the cell still has this etag.")]
Filter = Annotated[str, typer.Option(help="Only the cells that have this.")]


@command.command("list")
def list_cells(
    state: Filter = "",
    tier: Filter = "",
    origin: Filter = "",
    host: Filter = "",
    config: Config = CONFIG,
    url: Url = None,
    as_json: Json = False,
) -> None:
    """List the cells. `--origin` is file, api or bundle. A cell with no good version has the state broken."""
    query = {"state": state, "tier": tier, "origin": origin, "host": host, "limit": "1000", "after": ""}
    admin, cells = AdminClient(config, url), []
    with _refusals(as_json):
        while query["after"] is not None:
            page = admin.call("GET", f"?{urlencode(query, errors='replace')}")
            cells += page["cells"]
            query["after"] = page["next"]
    if as_json:
        _print_json(page | {"cells": cells})
        return
    rows = [("ID", "STATE", "TIER", "ORIGIN", "ADDRESS", "FAULTS")]
    for one in cells:
        hosts = one["hosts"] or ["*"] * (one["state"] != "broken")
        address = ", ".join(name + (one["prefix"] or "") for name in hosts)
        rows.append((one["id"], one["state"], one["tier"], one["origin"], address, str(len(one["faults"]) or "")))
    print_table(rows)


@command.command()
def show(cell_id: Id, config: Config = CONFIG, url: Url = None, as_json: Json = False) -> None:
    """Show one cell."""
    with _refusals(as_json):
        cell = AdminClient(config, url).call("GET", f"/{cell_id}")
    if as_json:
        _print_json(cell)
    else:
        print_table((_dotted(key), value) for key, value in leaves(cell))


@command.command()
def put(
    cell_id: Id,
    file: Annotated[str, typer.Argument(metavar="FILE", help="The keys of one cell, as TOML or in a .json file.")],
    if_match: IfMatch = None,
    replace: Annotated[bool, typer.Option("--replace", help="Replace it, whoever has changed it since.")] = False,
    config: Config = CONFIG,
    url: Url = None,
    as_json: Json = False,
) -> None:
    """Add a cell, or replace one."""
    body, admin = read_text(file, 256 * 1024).encode(), AdminClient(config, url)
    kind = {"Content-Type": "application/json" if file.lower().endswith(".json") else "application/toml"}
    with _refusals(as_json):
        try:
            cell = admin.call("PUT", f"/{cell_id}", body, kind | _condition(if_match))
        except AdminRefusal as refusal:
            if not (replace and refusal.problem["reason"] == "etag_required"):
                raise
            cell = admin.call("PUT", f"/{cell_id}", body, kind | {"If-Match": "*"})
    _print_change(cell, as_json)


@command.command()
def activate(
    cell_id: Id, if_match: IfMatch = None, config: Config = CONFIG, url: Url = None, as_json: Json = False
) -> None:
    """Serve a cell, if it passes the onboarding gate."""
    with _refusals(as_json):
        _print_change(
            AdminClient(config, url).call("POST", f"/{cell_id}/activate", None, _condition(if_match)), as_json
        )


@command.command()
def suspend(
    cell_id: Id, if_match: IfMatch = None, config: Config = CONFIG, url: Url = None, as_json: Json = False
) -> None:
    """Refuse a cell's requests, and close its streams."""
    with _refusals(as_json):
        _print_change(AdminClient(config, url).call("POST", f"/{cell_id}/suspend", None, _condition(if_match)), as_json)


@command.command()
def delete(
    cell_id: Id, if_match: IfMatch = None, config: Config = CONFIG, url: Url = None, as_json: Json = False
) -> None:
    """Remove a cell. What it has spent is kept: see erase."""
    with _refusals(as_json):
        AdminClient(config, url).call("DELETE", f"/{cell_id}", None, _condition(if_match))
    print(json.dumps({"id": cell_id, "deleted": True}) if as_json else f"cell {cell_id} is deleted")


@command.command()
def doctor(cell_id: Id, config: Config = CONFIG, url: Url = None, as_json: Json = False) -> None:
    """Run the onboarding gate from the gateway, and exit 1 if the cell fails it."""
    with _refusals(as_json):
        report = AdminClient(config, url).call("POST", f"/{cell_id}/doctor")
    if as_json:
        _print_json(report)
    else:
        print_table((one["result"], one["name"], f"{one['subject']}: {one['detail']}") for one in report["checks"])
        print(f"cell {cell_id} {'passes' if report['passed'] else 'does not pass'} the gate")
    raise typer.Exit(0 if report["passed"] else 1)


@command.command()
def export(
    cell_id: Id,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="A new file, in place of printing.")] = None,
    redacted: Annotated[bool, typer.Option("--redacted", help="Leave marks for what may be secret.")] = False,
    config: Config = CONFIG,
    url: Url = None,
    as_json: Json = False,
) -> None:
    """Write a config that serves this cell alone."""
    if output and os.path.lexists(output):
        raise UserError(f"{output} exists; name a new file")
    with _refusals(as_json):
        reply = AdminClient(config, url).call("GET", f"/{cell_id}/export")
    table = reply["config"]["cells"][cell_id]
    if redacted_keys(table) and not (url or redacted):
        from gateway.cli._export import restore

        restore(table, cell_id, config)
    if hidden := ", ".join(map(_dotted, redacted_keys(table))):
        if not redacted:
            raise UserError(
                f"the API does not show {hidden}; run this with --config beside the gateway's files and store, "
                "or give --redacted and fill them in"
            )
        print(f"warning: fill in {hidden}", file=sys.stderr)
    for key in redacted_keys({"edges": reply["config"].get("edges", {})}):
        print(f"warning: fill in {_dotted(key)}", file=sys.stderr)
    for name in reply["bundled_files"]:
        print(f"warning: {printable(name)} came in the bundle; copy it to where the config names it", file=sys.stderr)
    text = f"{json.dumps(reply['config'], indent=2)}\n" if as_json else tomli_w.dumps(reply["config"])
    if output:
        write_file(output, text, private=True)
        print(f"wrote {output}")
    else:
        sys.stdout.buffer.write(text.encode())


@command.command()
def erase(
    cell_id: Id,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask.")] = False,
    config: Config = CONFIG,
    url: Url = None,
    as_json: Json = False,
) -> None:
    """Remove a cell and all that the gateway holds about it."""
    admin = AdminClient(config, url)
    if not yes:
        print(f"This erases cell {cell_id} for good. Type its id to go on: ", end="", file=sys.stderr, flush=True)
        if sys.stdin.buffer.readline(200).strip().lower() != cell_id.encode():
            raise UserError("nothing was erased; type the cell's id, or give --yes")
    with _refusals(as_json):
        report = admin.call("POST", f"/{cell_id}/erase")
    if as_json:
        _print_json(report)
        return
    rows = [("removed", f"{name.replace('_', ' ')}: {count}") for name, count in report["removed"].items()]
    print_table([*rows, *(("left", text) for text in report["left"])])
    print(f"cell {cell_id} is erased" if any(report["removed"].values()) else f"nothing was held about cell {cell_id}")


@contextmanager
def _refusals(as_json: bool) -> Iterator[None]:
    try:
        yield
    except AdminRefusal as refusal:
        if as_json:
            _print_json(refusal.problem)
        raise


def _condition(etag: str | None) -> dict[str, str]:
    """A shell takes the quotes off."""
    return {} if etag is None else {"If-Match": '"' + etag.strip(' "') + '"'}


def _dotted(key: Key) -> str:
    return str(Fault("", key, ""))


def _print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def _print_change(cell: dict[str, Any], as_json: bool) -> None:
    if as_json:
        _print_json(cell)
        return
    for warning in cell["warnings"]:
        print(f"warning: {printable(warning)}", file=sys.stderr)
    print(printable(f"cell {cell['id']} is {cell['state']}, with etag {cell['etag']}"))
