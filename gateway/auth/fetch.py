"""Fetch a provider's keys, through discovery where their address is not given. Bundles share the bounded GET."""

import asyncio
import ssl
from codecs import BOM_UTF8
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from urllib.parse import urljoin, urlsplit

import aiohttp
import orjson

from gateway import outbound
from gateway.auth.jwks import PublicKey, parse_keys
from gateway.config.values import is_loopback, shown
from gateway.errors import UserError
from gateway.files import read_text
from gateway.http import origins

FETCH_SECONDS = 5  # For each document.
MAX_DOCUMENT_BYTES = 1024 * 1024
_MAX_REDIRECTS = 3
OPENID_PATH = "/.well-known/openid-configuration"
_OAUTH_PATH = "/.well-known/oauth-authorization-server"
_ACCEPT = "application/json, application/jwk-set+json, */*;q=0.1"


class NotThere(UserError):
    """The server answered, and has no such document."""


@dataclass(frozen=True, slots=True)
class KeySource:
    """Cells with equal sources share one fetch."""

    url: str
    issuers: tuple[str, ...]  # If any, `url` is a discovery document, and must name one of them.
    allow_http: bool
    ca: bytes | None = None
    context: ssl.SSLContext | None = field(default=None, compare=False)  # That trusts `ca`.
    bearer_file: str | None = None  # Read for each fetch, because Kubernetes replaces it every hour.

    def __str__(self) -> str:
        return _without_secrets(self.url)


def _without_secrets(url: str) -> str:
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"


def is_usable(url: str) -> bool:
    try:
        parts = urlsplit(url)
        has_address = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False
    return has_address and url.isprintable() and " " not in url


def is_exposed(url: str) -> bool:
    parts = urlsplit(url)
    return parts.scheme == "http" and not is_loopback(parts.hostname or "")


def check_url(url: str, allow_http: bool) -> None:
    if not is_usable(url):
        raise UserError('keys need an https:// URL; give one as the issuer, or set jwks_uri = "https://..."')
    if is_exposed(url) and not allow_http:
        raise UserError(
            f"{_without_secrets(url)} is plain HTTP, so anyone on the path could supply keys; "
            "use https://, or set jwks_allow_http = true"
        )


async def fetch_keys(source: KeySource) -> tuple[PublicKey, ...]:
    """Raises UserError with the cause."""
    check = partial(check_url, allow_http=source.allow_http)
    token = source.bearer_file and (await asyncio.to_thread(read_text, source.bearer_file)).strip()

    async def fetch(url: str) -> bytes:
        document = await get(url, check, source.context, MAX_DOCUMENT_BYTES, token, FETCH_SECONDS, _ACCEPT)
        return document.removeprefix(BOM_UTF8)

    if not source.issuers:
        return parse_keys(await fetch(source.url))
    missing = []
    for place in _discovery_urls(source.url):
        try:
            url = _keys_url(await fetch(place), source)
        except NotThere as error:
            missing.append(error)
            continue
        try:
            return parse_keys(await fetch(url))
        except UserError as error:
            raise UserError(
                f"at its jwks_uri{f' {_without_secrets(url)}' if is_usable(url) else ''}, {error}"
            ) from None
    raise missing[0]


def _discovery_urls(url: str) -> list[str]:
    """OpenID Connect's own place, and then those of RFC 8414 §3.1 and §5."""
    scheme, authority, path, _, _ = urlsplit(issuer := url.removesuffix(OPENID_PATH))
    inserted = [f"{scheme}://{authority}{name}{path}" for name in (_OAUTH_PATH, OPENID_PATH)]
    return list(dict.fromkeys([url, *inserted, issuer + _OAUTH_PATH]))


async def get(
    url: str,
    check: Callable[[str], None],
    context: ssl.SSLContext | None,
    limit: int,
    token: str | None,
    seconds: float,
    accept: str = "*/*",
) -> bytes:
    """Every URL on the way must pass `check`. The token goes to the first one's origin alone. Raises UserError."""
    check(url)
    first = _origin(url)
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            for _ in range(_MAX_REDIRECTS + 1):
                bearer = {"Authorization": f"Bearer {token}"} if token and _origin(url) == first else {}
                async with outbound.request("GET", url, {"Accept": accept, **bearer}, context) as reply:
                    if reply.status not in (301, 302, 303, 307, 308) or "Location" not in reply.headers:
                        return await _body(reply, url, limit)
                    check(url := urljoin(url, reply.headers["Location"]))
            raise UserError("too many redirects")
    raise UserError(f"no whole answer within {seconds} s")


def _origin(url: str) -> bytes:
    return origins.canonical("://".join(urlsplit(url)[:2]).encode())


async def _body(reply: aiohttp.ClientResponse, url: str, limit: int) -> bytes:
    if reply.status != 200:
        is_absent = 400 <= reply.status < 500 and reply.status not in (408, 429)
        raise (NotThere if is_absent else UserError)(f"{_without_secrets(url)} answered {reply.status}")
    document = bytearray()
    async for piece in reply.content.iter_any():
        document += piece
        if len(document) > limit:
            raise UserError(f"the answer is larger than {limit:,} bytes")
    return bytes(document)


def _keys_url(document: bytes, source: KeySource) -> str:
    try:
        discovered = orjson.loads(document)
        issuer, url = discovered["issuer"], discovered["jwks_uri"]
    except (ValueError, KeyError, TypeError):
        issuer = url = None
    if not isinstance(issuer, str) or not isinstance(url, str):
        raise NotThere("it is not a discovery document; check the issuer, or set jwks_uri")
    if issuer not in source.issuers:  # OpenID Connect Discovery §4.3
        raise UserError(f"the provider calls itself {shown(issuer)}; spell the issuer exactly so")
    return url
