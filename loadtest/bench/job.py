"""The work that every proxy is configured to do, in no proxy's own terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

ISSUER = "https://login.bench.test/"
BACKEND_NAME = "backend.bench.test"
IDENTITY_HEADER = "X-Cell-Identity"
UNREACHED_RATE = 1_000_000


@dataclass(frozen=True, slots=True)
class Cell:
    id: str
    backend_port: int
    rate: int = UNREACHED_RATE  # Requests a second, and also the burst.
    backend_name: str = BACKEND_NAME
    # For Cellgate alone:
    has_quota: bool = True
    has_policy: bool = False

    @property
    def host(self) -> str:
        return f"{self.id}.bench.test"

    @property
    def audience(self) -> str:
        return f"https://{self.host}"


@dataclass(frozen=True, slots=True)
class ProxyKeys:
    """The files with which a proxy verifies tokens and reaches the backend."""

    ca: Path
    cert: Path
    key: Path
    jwks: Path
    listener_cert: Path
    listener_key: Path


@dataclass(frozen=True, slots=True)
class Options:
    """Only Cellgate and Envoy are run with any of these."""

    is_tls: bool = False  # Downstream.
    has_access_log: bool = False
    is_http2: bool = False  # Downstream, beside HTTP/1.1.
    has_http2_backend: bool = False


@dataclass(frozen=True, slots=True)
class Job:
    cells: Sequence[Cell]
    keys: ProxyKeys
    port: int
    folder: Path  # Empty, for the proxy's config and state.
    options: Options = Options()
