"""Where a gateway gets its bundle, and whose signature it accepts."""

import asyncio
import os
import re
import ssl
from dataclasses import dataclass, field

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from gateway.auth import fetch
from gateway.catalog.bundles.format import MAX_BUNDLE_BYTES
from gateway.catalog.bundles.keys import public_key
from gateway.cells.report import FaultReport
from gateway.cells.shared import TlsAndKeyCache
from gateway.config import secrets
from gateway.config.inputs import Inputs, Reader
from gateway.config.layers import ConfigError
from gateway.config.schema import ControlPlane
from gateway.config.sources import Main
from gateway.errors import UserError
from gateway.files import decode_text, read_text

FETCH_SECONDS = 30


@dataclass(frozen=True, slots=True)
class BundleSource:
    """The URL, token and CA are read for each pull, so that they can be replaced while the gateway serves."""

    settings: ControlPlane
    keys: tuple[Ed25519PublicKey, ...] = field(repr=False)
    path: str | None  # Where the bundle is a file.

    async def read(self) -> str:
        """Raises UserError."""
        if self.path is not None:
            return await asyncio.to_thread(read_text, self.path, MAX_BUNDLE_BYTES)
        url, token, context = await asyncio.to_thread(lambda: (self.url(), self.token(), self.context()))
        data = await fetch.get(url, self._check_url, context, MAX_BUNDLE_BYTES, token, FETCH_SECONDS)
        return decode_text(data, "the answer")

    def url(self) -> str:
        written = self.settings.bundle_url
        self._check_url(url := secrets.resolve(written) if written.startswith(("env:", "aws:")) else written)
        return url

    def token(self) -> str | None:
        token = secrets.resolve(self.settings.token) if self.settings.token else None
        if token and not secrets.is_one_word(token):
            raise UserError("the control plane's token must be one word of visible ASCII; correct the secret")
        return token

    def context(self) -> ssl.SSLContext | None:
        return TlsAndKeyCache().client_tls(Inputs(Reader()), self.settings.ca).context if self.settings.ca else None

    def _check_url(self, url: str) -> None:
        if not fetch.is_usable(url):
            raise UserError("this is not an https:// URL; give one, or the path of a bundle file")
        if fetch.is_exposed(url) and not self.settings.allow_http:
            raise UserError(
                "this is plain HTTP, so anyone on the path could read the bundle or hold back a new one; "
                "use https://, or set control_plane.allow_http = true"
            )


def build_source(main: Main, settings: ControlPlane) -> BundleSource:
    """It asks nothing of the control plane. Raises ConfigError."""
    report, keys, path = FaultReport([main.layer]), [], None
    for index, text in enumerate(settings.public_keys):
        with report.at("control_plane", "public_keys", index):
            keys.append(public_key(text))
    if settings.bundle_url.startswith("file:") or not re.match(r"[A-Za-z][A-Za-z0-9+.-]*:|$", settings.bundle_url):
        path = os.path.join(os.getcwd(), os.path.dirname(main.layer.file), settings.bundle_url.removeprefix("file:"))
    source = BundleSource(settings, tuple(keys), path)
    if path is None:
        for key, load in (("bundle_url", source.url), ("token", source.token), ("ca", source.context)):
            with report.at("control_plane", key):
                load()
    elif settings.token or settings.ca:
        text = "this names a file, so token and ca mean nothing; remove them, or give an https:// URL"
        report.fault("control_plane", "bundle_url", text=text)
    if report.faults:
        raise ConfigError(report.faults)
    return source
