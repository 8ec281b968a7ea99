"""Remove records that have outlived their retention, or their cell. Any replica may, and two at once do no harm."""

import asyncio
import logging
import time

from gateway.config.values import iso_time
from gateway.records.audit_writer import TRIMMED
from gateway.records.error_boundary import ErrorBoundary
from gateway.records.recorder import Recorder
from gateway.records.verify import ChainCheck, parse
from gateway.store.ledger import Ledger, Page

log = logging.getLogger(__name__)

ROUND_SECONDS = 3600
_BATCH = 200
_PAUSE = 0.005  # Between chains, to leave the store free for other work.


async def enforce_retention(recorder: Recorder) -> None:
    settings, boundary = recorder.settings, ErrorBoundary("trimming records")
    between = min(ROUND_SECONDS, max(1, settings.audit_retention / 2))
    await asyncio.sleep(min(60, between))
    while True:
        with boundary.round():
            await trim(recorder, time.time())
        await asyncio.sleep(between)


async def trim(recorder: Recorder, now: float) -> None:
    ledger, settings = recorder.ledger, recorder.settings
    await drop_usage(ledger, None, iso_time(max(0, now - settings.usage_retention - 86400))[:10])
    oldest = iso_time(max(0, now - settings.audit_retention))
    for chain in await ledger.chains():
        if before := await _first_to_keep(ledger, chain, oldest):
            await recorder.audit.trim(chain, before)
        await asyncio.sleep(_PAUSE)


async def drop_usage(ledger: Ledger, cell_id: str | None, last_day: str = "9999") -> int:
    """Returns how many rows went."""
    count, start = 0, Page("", "")
    while pages := await ledger.pages(cell_id, ("", last_day), start, _BATCH):
        for start in pages:
            count += await ledger.drop_usage(start)
    return count


async def _first_to_keep(ledger: Ledger, chain: str, oldest: str) -> int | None:
    """None if there is nothing to trim. A chain keeps the entry that says it was trimmed, so that it can go on."""
    check, start, limit, is_due, is_done = ChainCheck(chain), 0, 2, False, False
    while not is_done and (found := await ledger.entries(chain, start, limit)):
        for number, text in found:
            start = number
            entry = check.add(text)
            if is_done := entry is None or bool(check.faults) or entry["time"] >= oldest:
                break
            is_due |= entry is not None and entry["kind"] != TRIMMED
            start += 1
        limit = _BATCH
    if not (is_due or check.faults) or not (last := (await ledger.last_entries([chain])).get(chain)):
        return None
    floor = entry["floor"] if (entry := parse(last[1])) else 0
    if check.faults or check.first > floor:
        # A trim would hide the damage, and a backdated entry would have the gateway remove it for the forger.
        if floor <= check.first:  # Else another writer has trimmed it meanwhile.
            log.error("audit chain %s is damaged, so it is not trimmed; run `cellgate audit verify`", chain)
        return None
    return start
