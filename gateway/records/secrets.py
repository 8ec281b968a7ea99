"""Seal the gateway's own secrets for the store, under a key in the keyring, which lies outside it."""

from typing import Any

from gateway.config.schema import Settings
from gateway.records.vault import Vault
from gateway.store.interface import StoreError

KEY = "_secrets"  # No cell's id starts so.
FORMAT = "v1:"


class Secrets:
    """Both coroutines raise StoreError."""

    def __init__(self, vault: Vault, settings: Settings) -> None:
        self._vault = vault
        self._is_shared = settings.shares_keys

    @property
    def why_not(self) -> str:
        unset = "records.keys is not set; name a folder that all replicas share"
        return (self._vault.fault or "") if self._is_shared else unset

    async def seal(self, purpose: str, value: Any) -> str | None:
        """None if the other replicas could not open it, or the key is out of reach."""
        seal = await self._vault.seal_of(KEY) if self._is_shared else None
        return FORMAT + seal.fields({purpose: value}) if seal else None

    async def open(self, purpose: str, text: str) -> Any:
        """None if it was sealed under another key, or for another purpose."""
        if (seal := await self._vault.seal_of(KEY, may_make=False)) is None:
            if self._vault.fault and not self._vault.has_other_keyring:
                raise StoreError(self._vault.fault)
            return None
        return (seal.open_fields(text.removeprefix(FORMAT)) or {}).get(purpose)
