"""`cellgate notify`"""

import asyncio
from typing import Annotated

import typer

from gateway.catalog.catalog import Catalog
from gateway.catalog.loader import open_catalog
from gateway.cells.cell import Cell
from gateway.cli._options import CONFIG, Id
from gateway.cli.explain.store_view import open_to_read
from gateway.config.layers import ConfigError
from gateway.config.tables import nearest
from gateway.errors import UserError
from gateway.notify.event import Event
from gateway.notify.transports import send

command = typer.Typer(help="Check a cell's notifications.")


@command.command()
def test(
    cell: Id,
    config: Annotated[str, typer.Option(metavar="FILE", help="The gateway's config.")] = CONFIG,
    dev: Annotated[bool, typer.Option("--dev", help="Allow header edges, which verify nobody.")] = False,
) -> None:
    """Send one message to each of a cell's sinks, whatever its severity filter, and say how each fared."""
    if not asyncio.run(_test(open_catalog(config, is_dev=dev), cell)):
        raise typer.Exit(1)


async def _test(catalog: Catalog, cell_id: str) -> bool:
    if catalog.fatal_faults:
        raise ConfigError(catalog.fatal_faults)
    if not (sinks := (await _find(catalog, cell_id)).sinks):
        raise UserError(f"cell {cell_id} has no sink, so nothing was sent; add a [[cells.{cell_id}.notify]] table")
    event = Event(cell_id, "test", "info", "This is a test of the cell's notifications.")
    failures = await asyncio.gather(*(send(sink, event, catalog.settings.notifications.smtp) for sink in sinks))
    for sink, failure in zip(sinks, failures, strict=True):
        print(f"{sink.name}: {f'failed: {failure.why}' if failure else 'sent'}")
    return not any(failures)


async def _find(catalog: Catalog, cell_id: str) -> Cell:
    """In the files, the registry or the stored bundle."""
    async with open_to_read(catalog.settings) as stored:
        live, bundled = stored.live(catalog), {}
        if (plane := catalog.settings.control_plane) is not None:
            from gateway.catalog.bundles.puller import Puller
            from gateway.catalog.bundles.source import build_source

            source = build_source(catalog.definitions.main, plane)
            bundled = dict(await Puller(source, live.mirror, live.set_bundle).recall())
        await live.start(bundled)
    if (entry := live.entries.get(cell_id)) is None:
        hint = f"the store: {stored.status}" if stored.is_down else nearest(cell_id, live.entries, "the cells are")
        raise UserError(f"there is no cell {cell_id}; {hint}")
    if entry.faults or entry.cell is None:
        raise ConfigError(entry.faults)
    return entry.cell
