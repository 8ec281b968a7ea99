"""Collect the faults of one cell, so that they are all reported at once."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from gateway.cells.shared import Tls
from gateway.certs import NotYetValid
from gateway.config.inputs import ForbiddenReference
from gateway.config.layers import Fault, Layer, blame
from gateway.config.tables import Key
from gateway.errors import UserError

EXPIRY_WARNING_DAYS = 14


class FaultReport:
    def __init__(self, layers: Sequence[Layer]) -> None:
        self._layers = layers
        self.faults: list[Fault] = []
        self.warnings: list[str] = []
        self.unreadable: set[str | int] = set()  # Tables that were left out, of which no more need be said.

    @property
    def references(self) -> list[tuple[Key, str]]:
        return [one for layer in self._layers for one in layer.references]

    def fault(self, *key: str | int, text: str) -> None:
        if key[0] not in self.unreadable:
            self.faults.append(blame(self._layers, key, text))

    def warn(self, *key: str | int, text: str) -> None:
        self.warnings.append(str(blame(self._layers, key, text)))

    def warn_of_expiry(self, tls: Tls | None, *key: str) -> None:
        if tls and (days := (tls.expires - time.time()) / 86400) < EXPIRY_WARNING_DAYS:
            self.warn(*key, text=f"this certificate or its CA expires in {days:.0f} days; renew it")

    def overrides(self, key: Key, other: Key) -> bool:
        """Whether `key` was set in a higher layer than `other`, and so with `other` in view."""
        highest = next(layer for layer in reversed(self._layers) if layer.holds(key) or layer.holds(other))
        return not highest.holds(other)

    @contextmanager
    def at(self, *key: str | int) -> Iterator[None]:
        """Record a UserError as this key's fault, and go on."""
        try:
            yield
        except ForbiddenReference:
            pass
        except NotYetValid as error:
            self.faults.append(replace(blame(self._layers, key, str(error)), retry_at=error.starts))
        except UserError as error:
            self.fault(*key, text=str(error))
