"""What is costly to build and safe to share between cells: TLS contexts and public keys. Each is found by content."""

import ssl
from dataclasses import dataclass
from math import inf
from weakref import WeakValueDictionary

from gateway import certs
from gateway.auth.fetch import KeySource
from gateway.auth.jwks import parse_keys
from gateway.auth.key_cache import KeySet
from gateway.config.inputs import Inputs
from gateway.errors import UserError


@dataclass(frozen=True, slots=True, eq=False, weakref_slot=True)
class Tls:
    context: ssl.SSLContext
    expires: float  # Unix time, of whichever of its certificates goes first.
    for_http2: ssl.SSLContext | None = None  # The same as a client, but asking for HTTP/2.


def _checked_keys(text: str, name: str) -> str:
    try:
        parse_keys(text)
    except UserError as error:
        raise UserError(f"{name}: {error}; save the provider's JWKS document there") from None
    return text


def _context(protocol: ssl._SSLMethod) -> ssl.SSLContext:
    context = ssl.SSLContext(protocol)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION
    return context


class TlsAndKeyCache:
    def __init__(self) -> None:
        self._contexts: WeakValueDictionary[object, Tls] = WeakValueDictionary()
        self._key_sets: WeakValueDictionary[object, KeySet] = WeakValueDictionary()

    def client_tls(
        self, inputs: Inputs, ca: str, cert: str | None = None, key: str | None = None, *, with_http2: bool = False
    ) -> Tls:
        pems = {path: inputs.file(path, certs.tidy_pem) for path in (ca, cert, key) if path}

        def load() -> tuple[ssl.SSLContext, float]:
            context = _context(ssl.PROTOCOL_TLS_CLIENT)
            context.hostname_checks_common_name = False
            context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # The CA file may hold an intermediate.
            ca_expires = certs.trust(context, ca, pems.__getitem__)
            expires = certs.present(context, cert, key, pems.__getitem__) if cert and key else inf
            return context, min(ca_expires, expires)

        if (tls := self._contexts.get(identity := ("client", bool(cert and key), with_http2, *pems.values()))) is None:
            if for_http2 := load()[0] if with_http2 else None:
                for_http2.set_alpn_protocols(["h2"])
            self._contexts[identity] = tls = Tls(*load(), for_http2)
        return tls

    def server_tls(self, inputs: Inputs, cert: str, key: str) -> Tls:
        pems = {path: inputs.file(path, certs.tidy_pem) for path in (cert, key)}
        if (tls := self._contexts.get(identity := ("server", *pems.values()))) is None:
            context = _context(ssl.PROTOCOL_TLS_SERVER)
            self._contexts[identity] = tls = Tls(context, certs.present(context, cert, key, pems.__getitem__))
        return tls

    def key_set(self, inputs: Inputs, source: KeySource | None, file: str | None, ttl: float) -> KeySet:
        text = inputs.file(file, _checked_keys) if file else None
        if (key_set := self._key_sets.get((source, text))) is None:
            self._key_sets[source, text] = key_set = KeySet(source, parse_keys(text) if text else (), ttl)
        key_set.refresh_within(ttl)
        return key_set
