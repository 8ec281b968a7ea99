"""Load certificates into TLS contexts, saying what is wrong with them in an operator's words."""

import os
import ssl
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID

from gateway.errors import UserError
from gateway.files import read_text

_RENEW = "renew it (`cellgate pki renew` renews those that Cellgate made)"


class NotYetValid(UserError):
    def __init__(self, text: str, starts: float) -> None:
        super().__init__(text)
        self.starts = starts


Read = Callable[[Any], bytes]  # From a path to its PEM.


def tidy_pem(text: str, name: str) -> bytes:
    """Without the indentation, blank lines and odd spaces that pasting adds."""
    lines = (" ".join(line.split()) for line in text.split("\n"))
    return "".join(f"{line}\n" for line in lines if line).encode()


def read_pem(path: str | Path) -> bytes:
    return tidy_pem(read_text(path), str(path))


def read_certificates(path: str | Path, read: Read = read_pem) -> list[x509.Certificate]:
    try:
        return x509.load_pem_x509_certificates(read(path))
    except ValueError:
        raise UserError(f"{path} holds no readable certificate; give a PEM file with BEGIN CERTIFICATE") from None


def client_context() -> ssl.SSLContext:
    """Python's default one is strict from 3.13 on, and so refuses a CA that plain `openssl req -x509` has made."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # The CA file may hold an intermediate.
    return context


@cache
def system_context() -> ssl.SSLContext:
    """It trusts the system's CAs. The first call blocks."""
    (context := client_context()).load_default_certs()
    return context


def trust(context: ssl.SSLContext, ca: str | Path, read: Read = read_pem) -> float:
    """Trust the authorities in a file. Returns when the last of them expires."""
    authorities = read_certificates(ca, read)
    last = max(authority.not_valid_after_utc for authority in authorities)
    if last < datetime.now(UTC):
        raise UserError(f"the CA in {ca} expired on {last:%Y-%m-%d}; replace it and the certificates that it signed")
    context.load_verify_locations(cadata=b"".join(authority.public_bytes(Encoding.DER) for authority in authorities))
    return last.timestamp()


def present(context: ssl.SSLContext, cert: str | Path, key: str | Path, read: Read = read_pem) -> float:
    """Give a context its own certificate and key. Returns when the certificate expires."""
    leaf = read_certificates(cert, read)[0]
    now = datetime.now(UTC)
    if leaf.not_valid_after_utc < now:
        raise UserError(f"the certificate in {cert} expired on {leaf.not_valid_after_utc:%Y-%m-%d}; {_RENEW}")
    if leaf.not_valid_before_utc > now:
        start = f"{leaf.not_valid_before_utc:%Y-%m-%d %H:%M} UTC"
        text = f"the certificate in {cert} is not valid before {start}; wait until then, or check this machine's clock"
        raise NotYetValid(text, leaf.not_valid_before_utc.timestamp())
    _check_role(leaf, cert, server=context.protocol == ssl.PROTOCOL_TLS_SERVER)

    def no_password() -> str:
        raise UserError(f"the key in {key} has a passphrase; remove it with `openssl pkey`")

    try:
        with _as_file(read(cert)) as chain, _as_file(read(key)) as secret:
            context.load_cert_chain(chain, secret, no_password)
    except ssl.SSLError as error:
        if error.reason in ("EE_KEY_TOO_SMALL", "CA_KEY_TOO_SMALL", "CA_MD_TOO_WEAK"):
            raise UserError(f"the certificate in {cert} is too weak for TLS; issue a new one") from None
        raise UserError(f"{key} does not hold the PEM private key of {cert}; name the matching pair") from None
    return leaf.not_valid_after_utc.timestamp()


def _check_role(leaf: x509.Certificate, path: str | Path, *, server: bool) -> None:
    try:
        usages = leaf.extensions.get_extension_for_class(x509.ExtendedKeyUsage).value
    except x509.ExtensionNotFound:
        return
    if (ExtendedKeyUsageOID.SERVER_AUTH if server else ExtendedKeyUsageOID.CLIENT_AUTH) not in usages:
        role = "server" if server else "client"
        raise UserError(f"the certificate in {path} may not act as a TLS {role}; name one that was issued for that")


@contextmanager
def _as_file(data: bytes) -> Iterator[str]:
    """The ssl module loads keys from paths alone. Where it can, this one never touches a disk."""
    if hasattr(os, "memfd_create"):
        with os.fdopen(os.memfd_create("pem"), "wb", buffering=0) as memory:
            memory.write(data)
            yield f"/proc/self/fd/{memory.fileno()}"
    else:
        with tempfile.NamedTemporaryFile(buffering=0) as file:
            file.write(data)
            yield file.name
