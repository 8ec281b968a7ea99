"""One tenant, as the data plane sees it."""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from gateway.auth.authenticator import Authenticator
from gateway.auth.places import Hidden
from gateway.auth.resource import Resources
from gateway.auth.static import StaticVerifier
from gateway.cells.shared import Tls
from gateway.cells.sinks import Sink
from gateway.cells.steps import Filter, Step
from gateway.config.inputs import Material
from gateway.config.layers import Layer
from gateway.config.schema import CellSettings, Upstream
from gateway.policy.decisions import Policy
from gateway.policy.routes import Routes
from gateway.refusal import Refusal


class Blueprint(NamedTuple):
    """All that a cell is built from. A worker is sent this, so it builds the same cell and reads no file."""

    id: str
    layers: tuple[Layer, ...]
    material: Material


@dataclass(frozen=True, slots=True, eq=False)
class Cell:
    id: str
    blueprint: Blueprint
    settings: CellSettings
    prefix: bytes
    routes: Routes
    auth: Authenticator
    upstreams: tuple[Upstream, ...]  # Its own, and then its routes'.
    upstream_tls: Tls | None
    own_tls: Tls | None
    hidden: Hidden  # Its credentials, and a client's copies of the fields that it sets.
    steps: tuple[Step, ...]  # At its own hosts.
    edge_steps: tuple[Step, ...]  # After those of the shared edge that found it.
    filters: tuple[Filter, ...]
    edge_filters: tuple[Filter, ...]
    policy: Policy | None
    resources: Resources | None
    host: bytes  # For the backend, in place of the client's.
    is_asserted: bool
    sinks: tuple[Sink, ...]
    warnings: tuple[str, ...]

    @property
    def expires(self) -> float:
        """When the first of its certificates does."""
        return min((tls.expires for tls in (self.upstream_tls, self.own_tls) if tls), default=inf)

    @property
    def token_holders(self) -> list[tuple[str, bytes]]:
        """The actor and the digest of each static token."""
        return [pair for one in self.auth.config.verifiers if isinstance(one, StaticVerifier) for pair in one.holders]

    @property
    def token_digests(self) -> list[bytes]:
        return [digest for _, digest in self.token_holders]

    @property
    def names(self) -> list[tuple[str, str]]:
        """By which a shared edge may find it, besides its id: each setting and value."""
        settings = self.settings
        names = [("org_id", settings.org_id)] if settings.org_id else []
        for kind in ("repositories", "installations", "organizations"):
            names += [(f"github.{kind}", str(value)) for value in dict.fromkeys(getattr(settings.github, kind))]
        return names


def suspended() -> Refusal:
    return Refusal("cell_suspended", "This service is suspended. Ask its operator.")
