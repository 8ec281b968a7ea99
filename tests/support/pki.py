"""One CA and the certificates of an mTLS hop."""

import ssl
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from gateway.certs import read_certificates
from gateway.pki import Authority
from gateway.pki.authority import write_certificates


class Pki:
    def __init__(self, folder: Path) -> None:
        self.authority = Authority.create(folder)
        self.ca = self.authority.cert
        self.gateway = self.authority.issue_gateway()
        self.backend = self.authority.issue_backend("backend", ["localhost", "127.0.0.1"])

    def upstream(self, url: str | list[str]) -> dict[str, object]:
        """A cell's [upstream] table."""
        return {"url": url, "server_name": "backend", "ca": self.ca, "cert": self.gateway.cert, "key": self.gateway.key}

    def backend_context(self) -> ssl.SSLContext:
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=self.ca)
        context.load_cert_chain(self.backend.cert, self.backend.key)
        context.verify_mode = ssl.CERT_REQUIRED
        return context

    def redate(self, cert: Path, starts: float, ends: float) -> None:
        """Sign a certificate again, valid between these many seconds from now."""
        old, now = read_certificates(cert)[0], datetime.now(UTC)
        times = now + timedelta(seconds=starts), now + timedelta(seconds=ends)
        fields = old.issuer, old.subject, old.public_key(), x509.random_serial_number(), *times, list(old.extensions)
        key = load_pem_private_key((self.authority.folder / "ca.key").read_bytes(), None)
        write_certificates(cert, x509.CertificateBuilder(*fields).sign(key, SHA256()))

    def client_context(self) -> ssl.SSLContext:
        """Trusts this CA, and has no certificate of its own."""
        context = ssl.create_default_context(cafile=self.ca)
        context.options &= ~ssl.OP_IGNORE_UNEXPECTED_EOF  # A stream that was cut must not pass for a whole one.
        return context
