"""The `cellgate` command. Each module here is one command, and is imported only when it is needed."""

import io
import sys
from importlib import import_module
from keyword import iskeyword
from typing import Annotated

import typer

from gateway import compiled
from gateway.errors import UserError

# Each module has `command`: a function, or a Typer group of subcommands.
COMMANDS = (
    "demo",
    "init",
    "check",
    "serve",
    "sidecar",
    "explain",
    "cell",
    "revoke",
    "notify",
    "usage",
    "audit",
    "store",
    "user",
    "bundle",
    "import",
    "pki",
    "token",
)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"cellgate {version('cellgate')} ({compiled.BUILD})")
        raise typer.Exit


def _root(
    _: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """A reverse proxy that turns single-tenant backends into a multi-tenant service."""


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name may hold what the locale cannot spell.
    app = typer.Typer(callback=_root, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    for name in [name for name in COMMANDS if [name] == sys.argv[1:2]] or COMMANDS:
        command = import_module(f"gateway.cli.{name}{'_' if iskeyword(name) else ''}").command
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name, no_args_is_help=True)
        else:
            app.command(name)(command)
    try:
        app(prog_name="cellgate")
    except UserError as error:
        print(error, file=sys.stderr)
        sys.exit(1)
