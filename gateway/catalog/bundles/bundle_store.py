"""The last good bundle, in the store. What is read from there is verified like any other."""

import asyncio
import logging
from collections.abc import Mapping, Sequence

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from gateway.catalog.bundles.format import HEADING, Bundle, verify
from gateway.catalog.bundles.keys import spelled
from gateway.errors import UserError
from gateway.store.documents import BUNDLES
from gateway.store.interface import Document, StoreError
from gateway.store.mirror import Mirror

log = logging.getLogger(__name__)

_ATTEMPTS = 5


def _name(signer: str) -> str:
    return f"{HEADING} {signer}"


class BundleStore:
    """Its methods raise StoreError."""

    def __init__(self, mirror: Mirror, keys: Sequence[Ed25519PublicKey]) -> None:
        self._mirror = mirror
        self._keys = keys
        self._names = [_name(spelled(key)) for key in keys]
        self._documents: Mapping[str, Document] = {}
        self._latest: Bundle | None = None

    async def latest(self) -> Bundle | None:
        await self._mirror.refresh()
        if (documents := self._mirror.documents(BUNDLES)) is not self._documents:
            found = []
            for document in filter(None, map(documents.get, self._names)):
                try:
                    found.append(await asyncio.to_thread(verify, document.text, self._keys))
                except UserError as error:
                    log.error("the bundle in the store is ignored: %s", error)
            self._latest, self._documents = max(found, key=lambda one: one.serial, default=None), documents
        return self._latest

    async def offer(self, bundle: Bundle) -> Bundle:
        """Keep it, unless the store has its serial or a later one. Returns the one that is kept."""
        for _ in range(_ATTEMPTS):
            if (kept := await self.latest()) and kept.serial >= bundle.serial:
                return kept
            texts: dict[str, str | None] = {**dict.fromkeys(self._names), _name(bundle.signer): bundle.text}
            if await self._mirror.write(BUNDLES, texts, self._documents):
                self._latest, self._documents = bundle, self._mirror.documents(BUNDLES)
                return bundle
        raise StoreError("other replicas keep changing the bundle in the store")
