"""`cellgate serve`"""

from typing import Annotated

import typer

from gateway.runtime import server


def command(
    file: Annotated[str, typer.Argument(metavar="FILE", help="The main config file.")],
    strict: Annotated[bool, typer.Option("--strict", help="Refuse to start if any cell has a fault.")] = False,
    dev: Annotated[bool, typer.Option("--dev", help="Allow header edges, which verify nobody.")] = False,
    replace: Annotated[bool, typer.Option("--replace", help="Take over from the gateway that runs this file.")] = False,
) -> None:
    """Run the gateway until SIGTERM or Ctrl-C. Changes to cells take effect while it serves."""
    server.serve(file, is_strict=strict, is_dev=dev, is_replacing=replace)
