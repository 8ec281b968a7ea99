"""An identity provider on loopback: discovery, a key set, rotation and outages."""

import json
import ssl
import threading
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlsplit

from gateway.pki.issuer import Issuer
from tests.support.backend import Backend, Request, Upstream, response
from tests.support.pki import Pki

AUDIENCE = "https://acme.test"


class _OneWay(Pki):
    """The same certificates, for a server that asks its clients for none."""

    def __init__(self, pki: Pki) -> None:
        vars(self).update(vars(pki))

    def backend_context(self) -> ssl.SSLContext:
        context = super().backend_context()
        context.verify_mode = ssl.CERT_NONE
        return context


class Provider:
    """With `pki` it speaks HTTPS. Set `failure` to a raw reply to send it for everything; clear `answering` to hang."""

    def __init__(self, folder: Path, algorithm: str = "ES256", pki: Pki | None = None) -> None:
        self._folder = folder
        self._algorithm = algorithm
        self._rotations = 0
        self.signer = Issuer.create(folder / "0", algorithm)
        self.keys: list[dict[str, Any]] = [self.signer.jwk]
        self.failure: bytes | None = None
        self.answering = threading.Event()
        self.answering.set()
        self._server = Backend(self._serve, pki=pki and _OneWay(pki))
        self.issuer = self._server.url
        self.jwks_uri = f"{self.issuer}/keys"
        self.discovery_path = "/.well-known/openid-configuration"
        self.discovery = {"issuer": self.issuer, "jwks_uri": self.jwks_uri}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.answering.set()
        self._server.close()

    def oidc(self, audience: str | list[str] = AUDIENCE, **settings: object) -> dict[str, object]:
        """A cell's [auth.oidc] table, which finds the keys by discovery."""
        return {"issuer": self.issuer, "audience": audience, **settings}

    def mint(self, sub: str | None = "alice", *, ttl: float = 300, **claims: object) -> str:
        """A token for `AUDIENCE`. A claim given as None is left out."""
        claims = {"iss": self.issuer, "aud": AUDIENCE, "sub": sub, **claims}
        return self.signer.mint({name: value for name, value in claims.items() if value is not None}, ttl)

    def rotate(self, *, keep_old: bool = False) -> None:
        self._rotations += 1
        self.signer = Issuer.create(self._folder / str(self._rotations), self._algorithm)
        self.keys = [*(self.keys if keep_old else []), self.signer.jwk]

    @property
    def requests(self) -> list[Request]:
        return self._server.requests

    @property
    def fetches(self) -> int:
        """How often the key set has been asked for."""
        return sum(request.target.startswith("/keys") for request in self.requests)

    def _serve(self, upstream: Upstream) -> None:
        path = urlsplit(upstream.read_request().target).path
        self.answering.wait()
        documents = {self.discovery_path: self.discovery, "/keys": {"keys": self.keys}}
        headers = {"Content-Type": "application/json", "Connection": "close"}
        body = json.dumps(documents.get(path)).encode()
        upstream.send(self.failure or response(body, status=200 if path in documents else 404, headers=headers))
