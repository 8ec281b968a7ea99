"""What `[store]` says of a Redis or Valkey deployment, and connections to its servers."""

import ssl
from contextlib import suppress
from ipaddress import ip_address
from typing import Any
from urllib.parse import unquote, urlsplit

from redis.asyncio import Connection
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from gateway import certs
from gateway.config import schema, secrets
from gateway.config.values import Address
from gateway.errors import UserError

_FORMS = '"redis://host:6379/0", "rediss://" for TLS, or "redis+sentinel://s1:26379,s2:26379/NAME"'


class _Connection(Connection):
    """Takes a ready TLS context, where redis-py's own would build one on the event loop for each connection."""

    def __init__(self, tls: dict[str, Any], **options: Any) -> None:
        super().__init__(**options)
        self._tls = tls
        vars(self).update(driver_info=None, lib_name=None, lib_version=None)  # Telling the server costs round trips.

    def _connection_arguments(self) -> dict[str, Any]:
        return {**super()._connection_arguments(), **self._tls}


class RedisUrl:
    def __init__(self, settings: schema.Store) -> None:
        """Raises UserError, which never quotes the URL: it may hold a password."""
        assert settings.url is not None
        url = settings.url if "://" in settings.url else secrets.resolve(settings.url)
        try:
            scheme, _, rest = url.strip().partition("://")
            location, _, path = rest.partition("/")
            credentials, _, hosts = location.rpartition("@")
            engine, _, through = scheme.lower().partition("+")
            self.primary_name, _, database = path.strip("/").partition("/") if through else ("", "", path.strip("/"))
            self.seeds = [_address(host, 26379 if through else 6379) for host in hosts.split(",")]
            self._database = int(database or 0)
            if engine not in ("redis", "rediss", "valkey", "valkeys") or through not in ("", "sentinel"):
                raise ValueError
            if "?" in rest or bool(through) != bool(self.primary_name):
                raise ValueError
        except ValueError:
            raise UserError(f"not a store URL; write it like {_FORMS}") from None
        is_tls = engine in ("rediss", "valkeys")
        if not is_tls and (settings.ca or settings.cert):
            raise UserError("certificates are given, but the URL has no TLS; start it with rediss://")
        if settings.sentinel_password and not through:
            raise UserError(
                "sentinel_password is given, but the URL names no Sentinel; start it with redis+sentinel://"
            )
        username, _, password = map(unquote, credentials.partition(":"))
        self._username = username or None
        self._password = secrets.resolve(settings.password) if settings.password else password or None
        self._sentinel_password = settings.sentinel_password and secrets.resolve(settings.sentinel_password)
        self._context = _tls_context(settings) if is_tls else None
        # To connect, or to get replies. Half the patience is left for a second try, at another server if need be.
        self.step_seconds = max(2, settings.patience / 2)
        self._shown = "/".join(filter(None, [f"{scheme}://{hosts}", self.primary_name, str(self._database)]))

    def __str__(self) -> str:
        return self._shown

    def connection(self, address: Address) -> Connection:
        """It connects when it is first used. The caller bounds every wait."""
        is_sentinel = bool(self.primary_name) and address in self.seeds
        name = address.host
        if not self.primary_name and _is_ip(name) and not _is_ip(self.seeds[0].host):
            name = self.seeds[0].host  # A managed cluster names its nodes by address, under one certificate.
        return _Connection(
            {"ssl": self._context, "server_hostname": name.removesuffix(".")} if self._context else {},
            host=address.host,
            port=address.port,
            db=0 if is_sentinel else self._database,
            username=None if is_sentinel else self._username,
            password=self._sentinel_password if is_sentinel else self._password,
            protocol=2,
            retry=Retry(NoBackoff(), 0),
            socket_timeout=None,
            socket_connect_timeout=None,
            decode_responses=True,
            encoding_errors="replace",
        )


def _address(text: str, port: int) -> Address:
    if not (parts := urlsplit(f"//{text.strip()}")).hostname:
        raise ValueError
    return Address(parts.hostname, parts.port or port)


def _is_ip(host: str) -> bool:
    with suppress(ValueError):
        return bool(ip_address(host))
    return False


def _tls_context(settings: schema.Store) -> ssl.SSLContext:
    context = certs.client_context()
    if settings.ca:
        certs.trust(context, settings.ca)
    else:
        context.load_default_certs()
    if settings.cert or settings.key:
        if not (settings.cert and settings.key):
            raise UserError("cert and key go together; give both")
        certs.present(context, settings.cert, settings.key)
    return context
