"""Keep a gateway on the latest good bundle, from its source or from another replica. No request comes this way."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress

from gateway.catalog.bundles.bundle_store import BundleStore
from gateway.catalog.bundles.format import Bundle, verify
from gateway.catalog.bundles.source import BundleSource
from gateway.catalog.definitions import Supplied
from gateway.config.inputs import signature
from gateway.errors import UserError
from gateway.store.interface import StoreError
from gateway.store.mirror import Mirror
from gateway.telemetry.metrics import Readings

log = logging.getLogger(__name__)

POLL_SECONDS = 0.7  # Of the store, and of a bundle file.
RETRY_SECONDS = 15


class Puller:
    def __init__(
        self, source: BundleSource, mirror: Mirror, apply: Callable[[Mapping[str, Supplied]], Awaitable[None]]
    ) -> None:
        self.has_read_store = asyncio.Event()  # Until then an old bundle could pass for a new one.
        self._source = source
        self._store = BundleStore(mirror, source.keys)
        self._apply = apply
        self._bundle: Bundle | None = None
        self._lock = asyncio.Lock()
        self._is_due = asyncio.Event()
        self._synced_at = time.monotonic()
        self._failures = 0
        self._fault: str | None = None

    async def recall(self) -> Mapping[str, Supplied]:
        """The cells to start with."""
        try:
            self._bundle = await self._store.latest()
        except StoreError:
            log.warning("no bundle is used until the store answers, since it knows the latest serial")
            return {}
        self.has_read_store.set()
        if self._bundle is None:
            return {}
        _announce(self._bundle)
        return self._bundle.cells

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._follow_store())
            await self.has_read_store.wait()
            if self._source.path is not None:
                group.create_task(self._follow_file(self._source.path))
            group.create_task(self._follow_source())

    def pull_now(self) -> None:
        self._is_due.set()

    def add_readings(self, readings: Readings) -> None:
        readings["bundle_failures"][()] = self._failures
        readings["bundle_sync_age_seconds"][()] = time.monotonic() - self._synced_at
        if self._bundle:
            readings["bundle_serial"][()] = self._bundle.serial
            readings["bundle_age_seconds"][()] = max(0, time.time() - self._bundle.made_at)

    async def _follow_store(self) -> None:
        """Also fills a store that has lost its data, or was down when the bundle came."""
        while True:
            with suppress(StoreError):  # The workers log an outage.
                async with self._lock:
                    if kept := await (self._store.offer(self._bundle) if self._bundle else self._store.latest()):
                        await self._use(kept)
                self.has_read_store.set()
            await asyncio.sleep(POLL_SECONDS)

    async def _follow_file(self, path: str) -> None:
        seen = None
        while True:
            if (now := await asyncio.to_thread(signature, path)) != seen:
                seen = now
                self.pull_now()
            await asyncio.sleep(POLL_SECONDS)

    async def _follow_source(self) -> None:
        interval = self._source.settings.sync_interval
        while True:
            self._is_due.clear()
            try:
                await self._pull()
            except Exception as error:  # Nothing that a control plane sends may take down the cells that serve.
                self._fail(error)
            else:
                if self._fault:
                    log.info("the control plane gives a good bundle again")
                self._fault, self._synced_at = None, time.monotonic()
            with suppress(TimeoutError):
                async with asyncio.timeout(min(interval, RETRY_SECONDS) if self._fault else interval):
                    await self._is_due.wait()

    async def _pull(self) -> None:
        text = await self._source.read()
        if self._bundle and text == self._bundle.text:
            return
        bundle = kept = await asyncio.to_thread(verify, text, self._source.keys)
        async with self._lock:
            if self._bundle:
                _check_follows(bundle, self._bundle)
            with suppress(StoreError):
                kept = await self._store.offer(bundle)
            await self._use(kept)
            _check_follows(bundle, kept)

    async def _use(self, bundle: Bundle) -> None:
        if self._bundle is None or bundle.serial > self._bundle.serial:
            await self._apply(bundle.cells)
            self._bundle = bundle
            _announce(bundle)

    def _fail(self, error: Exception) -> None:
        self._failures += 1
        fault = str(error) if isinstance(error, UserError) else f"a fault in the gateway ({type(error).__name__})"
        if fault != self._fault:
            outcome = f"bundle {self._bundle.serial} stays in use" if self._bundle else "there is none in use yet"
            log.error("no good bundle from the control plane: %s; %s", fault, outcome)
        self._fault = fault


def _check_follows(bundle: Bundle, known: Bundle) -> None:
    remedy = "make it again with a higher serial"
    if bundle.serial < known.serial:
        raise UserError(f"its serial {bundle.serial} is older than {known.serial}; {remedy}")
    if bundle.serial == known.serial and bundle.text != known.text:
        raise UserError(f"its serial {bundle.serial} has been used for other content; {remedy}")


def _announce(bundle: Bundle) -> None:
    log.info("using bundle %d, signed by %s; cells in it: %d", bundle.serial, bundle.signer, len(bundle.cells))
