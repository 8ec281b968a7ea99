"""The gateway's own HTTP requests: for providers' keys, for bundles, and to sinks. None goes to a backend."""

import asyncio
import ipaddress
import os
import ssl
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from urllib.parse import quote
from urllib.request import getproxies_environment, proxy_bypass_environment  # type: ignore[attr-defined]

import aiohttp
from yarl import URL

from gateway import certs
from gateway.errors import UserError

MAX_FIELD_BYTES = 64 * 1024  # aiohttp's own 8 KiB is less than some providers' cookies and security policies.
MAX_FIELDS = 500

_proxies: dict[str, str] = {}  # By scheme, and under "no" the hosts that are reached directly.


def proxies_of(setting: str | None) -> dict[str, str]:
    """For `server.outbound_proxy`. Raises UserError, which never quotes a URL: it may hold a password."""
    if setting is None:
        return {}
    is_env = setting.lower() == "env"
    given = getproxies_environment() if is_env else {"all": setting}
    found = {"no": given.get("no", "")}
    for scheme in ("http", "https"):
        if text := (given.get(scheme) or given.get("all", "")).strip():
            found[scheme] = text if "://" in text or not is_env else f"http://{text}"
            if not _is_proxy(found[scheme]):
                what = f"{scheme.upper()}_PROXY or ALL_PROXY" if is_env else "this"
                raise UserError(f'{what} is not an HTTP proxy; write it like "http://proxy.internal:3128"')
    return found


def _is_proxy(text: str) -> bool:
    with suppress(ValueError):
        return (url := URL(text)).scheme in ("http", "https") and bool(url.host and url.port) and url.path == "/"
    return False


def use_proxies(proxies: Mapping[str, str]) -> None:
    """For all that this process sends from now on."""
    _proxies.clear()
    _proxies.update(proxies)


def _proxy_for(url: URL) -> URL | None:
    if url.scheme not in _proxies or proxy_bypass_environment(f"{url.host}:{url.port}", _proxies):
        return None
    proxy = URL(_proxies[url.scheme])
    if _is_within(url, ["127.0.0.0/8", "::1"]) and not _is_within(proxy, ["127.0.0.0/8", "::1"]):
        return None  # Another machine's loopback is not ours.
    return None if _is_within(url, _proxies["no"].split(",")) else proxy


def _is_within(url: URL, networks: list[str]) -> bool:
    for network in networks:
        with suppress(ValueError):
            address = ipaddress.ip_address("127.0.0.1" if url.host == "localhost" else url.host or "")
            if address in ipaddress.ip_network(network.strip(), strict=False):
                return True
    return False


@asynccontextmanager
async def request(
    method: str, url: str, headers: Mapping[str, str], context: ssl.SSLContext | None = None, body: bytes | None = None
) -> AsyncIterator[aiohttp.ClientResponse]:
    """The URL is sent as it is written, and no redirect is followed. The caller bounds the wait.

    Raises UserError with the cause, which names no address.
    """
    try:
        target = (
            URL(quote(url, safe=bytes(range(33, 127))), encoded=True) if (URL(url).host or "").isascii() else URL(url)
        )
        context = context or await asyncio.to_thread(certs.system_context)
        limits = {"max_line_size": MAX_FIELD_BYTES, "max_field_size": MAX_FIELD_BYTES, "max_headers": MAX_FIELDS}
        async with aiohttp.request(
            method,
            target,
            headers={"User-Agent": "cellgate", **headers},
            data=body,
            allow_redirects=False,
            ssl=context,
            proxy=_proxy_for(target),
            timeout=aiohttp.ClientTimeout(),
            **limits,  # type: ignore[arg-type]
        ) as reply:
            yield reply
    except (aiohttp.ClientError, OSError, ValueError) as error:
        raise UserError(explain(error)) from None


def explain(error: BaseException) -> str:
    """A library's own text may hold the address or its query, and the name of its class tells an operator nothing."""
    whom = "the proxy" if isinstance(error, aiohttp.ClientProxyConnectionError) else "it"
    match error:
        case aiohttp.ClientHttpProxyError():
            return f"the proxy answered {error.status}; check server.outbound_proxy"
        case aiohttp.ClientConnectorCertificateError():
            return explain(error.certificate_error)
        case ssl.SSLCertVerificationError():
            return f"its certificate is not trusted, or is for another name ({error.verify_message.partition(',')[0]})"
        case ssl.SSLError():
            return "the TLS handshake failed; check that its port speaks TLS"
        case aiohttp.ClientConnectorDNSError():
            return "its host name was not found" if not _proxies else "its host name, or the proxy's, was not found"
        case aiohttp.ClientResponseError():
            return f"its answer is not valid HTTP, or has a header of over {MAX_FIELD_BYTES // 1024} KiB"
        case aiohttp.ClientPayloadError():
            return "its answer was cut short, or is wrongly compressed"
        case aiohttp.ClientConnectorError() | ConnectionRefusedError():
            cause = os.strerror(error.errno).lower() if error.errno and error.errno > 0 else "no address answered"
            return f"no connection could be made to {whom} ({cause})"
        case ValueError():
            return "the URL cannot be used as it is written"
    return "it closed the connection before it had answered"
