"""The public keys that the gateway signs assertions with."""

import asyncio
import ipaddress
import json
import logging
import ssl
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import closing, suppress
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from math import inf
from pathlib import Path
from urllib.parse import urlsplit

import jwt

from gateway import certs
from gateway.backend._identity import Untrusted
from gateway.errors import UserError

log = logging.getLogger("gateway.backend")

_PATH = "/.cellgate/jwks.json"
_FRESH_SECONDS = 300
_STALE_SECONDS = 3600  # How long a key that was withdrawn can be trusted while the URL is down.
_PAUSE_SECONDS = 1  # Between fetches, so that made-up key ids cannot flood the gateway.
_WAIT_SECONDS = 3
_MAX_BYTES = 256 * 1024


class GatewayKeys:
    """Fetches them from `url` when first needed, in a thread, and keeps them. Raises UserError.

    Whoever can answer at `url` can be anyone, so http:// beyond loopback needs `plaintext=True`.
    """

    def __init__(
        self,
        url: str,
        *,
        ca: str | Path | None = None,
        plaintext: bool = False,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        try:
            parts = urlsplit(url.strip())
            self._host, self._port = parts.hostname or "", parts.port or {"http": 80, "https": 443}[parts.scheme]
            if not self._host or parts.scheme not in ("http", "https"):
                raise ValueError
        except (ValueError, KeyError):
            raise UserError(f"the keys' URL must be like https://gateway.example.com{_PATH}") from None
        if parts.scheme == "http" and plaintext is not True and not _is_loopback(self._host):
            raise UserError("keys fetched over http can be forged; use https, or plaintext=True inside a mesh")
        self._path = parts.path if parts.path.strip("/") else _PATH
        self._tls = _client_context(ca) if parts.scheme == "https" else None
        self._clock = clock
        self._keys: dict[str, jwt.PyJWK] = {}
        self._fetched_at = self._tried_at = -inf
        self._is_failing = False
        self._fetch: Future[None] | None = None

    async def find(self, kid: str) -> jwt.PyJWK:
        """A key that is known never waits for the network. Raises Untrusted."""
        if (key := self._usable(kid)) is not None:
            if self._clock() - self._fetched_at >= _FRESH_SECONDS:
                self._start_fetch()
            return key
        fetch = self._start_fetch()
        if not fetch.done():
            with suppress(TimeoutError):
                await asyncio.wait_for(asyncio.wrap_future(fetch), _WAIT_SECONDS)
        if (key := self._usable(kid)) is not None:
            return key
        if self._is_failing or not fetch.done():
            raise Untrusted("The backend cannot fetch the gateway's keys; see its log.", HTTPStatus.SERVICE_UNAVAILABLE)
        raise Untrusted("The assertion's key is not one of the gateway's; check the URL of the backend's keys.")

    def _usable(self, kid: str) -> jwt.PyJWK | None:
        return self._keys.get(kid) if self._clock() - self._fetched_at < _STALE_SECONDS else None

    def _start_fetch(self) -> Future[None]:
        """The latest fetch, which all callers share."""
        if self._fetch is None or (self._fetch.done() and self._clock() - self._tried_at >= _PAUSE_SECONDS):
            fetch = Future[None]()
            fetch.set_running_or_notify_cancel()  # A caller that gives up cannot cancel it for the others.
            threading.Thread(target=self._refresh, args=(fetch,), name="cellgate-keys", daemon=True).start()
            self._fetch = fetch
        return self._fetch

    def _refresh(self, fetch: Future[None]) -> None:
        try:
            self._keys, self._fetched_at, self._is_failing = _parse(self._download()), self._clock(), False
        except (OSError, HTTPException, ValueError) as error:
            if not self._is_failing:
                log.warning("cannot fetch the gateway's keys from %s:%d: %r", self._host, self._port, error)
            self._is_failing = True
        finally:
            self._tried_at = self._clock()
            fetch.set_result(None)

    def _download(self) -> bytes:
        """With no proxy and no redirect, either of which would let another server name the keys."""
        connection = (
            HTTPSConnection(self._host, self._port, timeout=_WAIT_SECONDS, context=self._tls)
            if self._tls
            else HTTPConnection(self._host, self._port, timeout=_WAIT_SECONDS)
        )
        with closing(connection):
            connection.request("GET", self._path)
            with connection.getresponse() as reply:
                if reply.status != 200:
                    raise ValueError(f"it answered {reply.status}; the path should be {_PATH}")
                return reply.read(_MAX_BYTES)


def _parse(body: bytes) -> dict[str, jwt.PyJWK]:
    try:
        return {key["kid"]: jwt.PyJWK(key) for key in json.loads(body)["keys"] if key.get("alg") == "ES256"}
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, jwt.PyJWTError):
        raise ValueError(f"the answer is not a key set; the path should be {_PATH}") from None


def _client_context(ca: str | Path | None) -> ssl.SSLContext:
    if ca is None:
        return certs.system_context()
    context = certs.client_context()
    certs.trust(context, Path(ca))
    return context


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
