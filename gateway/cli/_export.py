"""Put back into an export the values that the API will not show, from the gateway's own files and store."""

import asyncio
from functools import reduce
from operator import getitem
from typing import Any

import orjson

from gateway.catalog.definitions import Definitions, Supplied
from gateway.config.inputs import Reader
from gateway.config.redaction import leaves, redact, redacted_keys
from gateway.config.schema import Settings
from gateway.config.sources import cell_table
from gateway.config.tables import Table
from gateway.store import make_store
from gateway.store.documents import REGISTRY


def restore(table: Table, cell_id: str, config: str) -> None:
    """A value stays redacted unless what is found here would have been shown in the same way. Raises UserError."""
    definitions = Definitions(config, Reader())
    if definitions.get(cell_id) is None:
        definitions.supply("api", asyncio.run(_stored(definitions.settings, cell_id)))
    if (definition := definitions.get(cell_id)) is None:
        return
    whole = cell_table(cell_id, definitions.main.layers_of(definition.layer))
    real, shown = dict(leaves(whole)), dict(leaves(redact(whole, cell_id)))
    for key in redacted_keys(table):
        parent: Any = reduce(getitem, key[:-1], table)  # type: ignore[arg-type]
        if shown.get(key) == parent[key[-1]]:
            parent[key[-1]] = real[key]


async def _stored(settings: Settings, cell_id: str) -> dict[str, Supplied]:
    store = make_store(settings)
    try:
        await store.open()
        return {name: Supplied(orjson.loads(one.text)) for name, one in (await store.read(REGISTRY, [cell_id])).items()}
    finally:
        await store.close()
