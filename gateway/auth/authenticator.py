"""One cell's authentication: find the credential, verify it once, and remember the actor. A shared edge has one too."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from hashlib import blake2s, sha256

from mypy_extensions import mypyc_attr

from gateway.auth import places, revoked
from gateway.auth.actor import Actor, FieldsOf, Verified, Verifier, invalid_token, unlisted
from gateway.auth.basic import BasicVerifier
from gateway.auth.cache import ActorCache
from gateway.auth.oidc import OidcVerifier, Provider
from gateway.http.client import Client
from gateway.http.request import RequestHead
from gateway.refusal import Refusal

_PEPPER = os.urandom(16)  # A password is guessable, so its plain hash is not kept even in memory.
_NOBODY: frozenset[str] = frozenset()


@dataclass(frozen=True, slots=True)
class AuthConfig:
    """Which credentials are accepted, and from whom."""

    verifiers: Sequence[Verifier] = ()
    users: BasicVerifier | None = None
    is_open: bool = False  # Mode "none".
    allowed: frozenset[str] | None = None
    origins: frozenset[bytes] = frozenset()  # Of other pages that may use a browser's own credentials.
    prefixes: tuple[str, ...] = ()  # That set apart the actors of each provider and edge but the first.


@mypyc_attr(weakrefs=True)
class Authenticator:
    def __init__(self, cell_id: str, config: AuthConfig, fields_of: FieldsOf | None = None) -> None:
        """An edge has no `cell_id`."""
        self.config = config
        self.places = (*dict.fromkeys(one.token_from for one in config.verifiers), *(["basic"] if config.users else []))
        self._cell_id = cell_id
        self._fields_of = fields_of
        self._cache = ActorCache()
        self._revoked = _NOBODY
        self.anonymous = self._actor(Verified("anonymous", None))

    @property
    def is_open(self) -> bool:
        return self.config.is_open

    @property
    def providers(self) -> list[Provider]:
        return [one for each in self.config.verifiers if isinstance(each, OidcVerifier) for one in each.providers]

    def identify(self, head: RequestHead, now: float, peer: Client | None) -> Actor:
        """The caller, who is `anonymous` if it sent no credential. Raises Refusal or Wait.

        With no `peer` nothing is verified, so only a caller that is known already is recognised.
        """
        for place in self.places:
            if place == "bearer":  # As in `places.find`, without the call.
                value = head.authorization
                if value is None or not (value.startswith(b"Bearer ") or value[:7].lower() == b"bearer "):
                    continue
                token = value[7:].lstrip()
                key = sha256(token).digest()
            elif token := places.find(head, place, self.config.origins, peer):
                digest = blake2s(token, key=_PEPPER) if place == "basic" else sha256(token)
                key = digest.digest() + place.encode()  # A token that is good in one place need not be in another.
            else:
                continue
            actor = self._cache.get(key)
            if actor is not None and actor.good_until > now:
                if place == "basic" and peer is not None and self.config.users:
                    self.config.users.check_remembered(token, peer.address(head), now)
                return actor
            if peer is None:
                break
            return self._cache.add(key, self.accept(self._verify(head, place, token, key, now, peer)))
        return self.anonymous

    def knows(self, head: RequestHead, now: float) -> bool:
        try:
            return self.identify(head, now, None) is not self.anonymous
        except Refusal:
            return False

    def receive(self, caller: Actor, prefix: str) -> Actor:
        """This cell's actor for a caller that an edge has verified. Raises Refusal."""
        if (actor := self._cache.get(caller)) is not None:
            return actor
        verified = caller.verified
        assert verified is not None and verified.sub is not None
        if verified.issuer and not prefix and verified.sub.startswith(self.config.prefixes):
            raise invalid_token("The token names another provider's user.")
        if verified.issuer and prefix:
            verified = replace(verified, sub=prefix + verified.sub)
        self.check_edge_caller(verified.sub)
        actor = self.accept(verified)
        return actor if verified.source == "github" else self._cache.add(caller, actor)  # A webhook comes once.

    def check_edge_caller(self, sub: str | None) -> None:
        """A caller from an edge must be on one of the providers' allowlists, if there are any, and on the cell's."""
        lists = [provider.allowed for provider in self.providers if provider.allowed is not None]
        if lists and not any(sub in one for one in lists):
            raise unlisted()
        self._check_listed(sub)

    def accept(self, verified: Verified) -> Actor:
        """The actor, unless it is revoked or not on the allowlist. Raises Refusal."""
        actor = self._actor(verified)
        if refusal := self.objection(actor):
            raise refusal
        self._check_listed(actor.sub)
        return actor

    def prober(self, sub: str | None = None) -> Actor:
        """Who the gateway's own requests to a backend are from."""
        return self._actor(Verified("static" if sub else "anonymous", sub, is_probe=True))

    def objection(self, actor: Actor) -> Refusal | None:
        return revoked.objection(self._cell_id, actor, self._revoked) if self._revoked else None

    def revoke(self, marks: frozenset[str]) -> None:
        """Replace the revocations. Nothing that is cached has been revoked, so the usual request checks none."""
        if marks - self._revoked:
            self._cache.clear()
        self._revoked = marks

    def missing_credential(self) -> Refusal:
        kind, _, name = (self.places or ("",))[0].partition(":")
        detail = {
            "bearer": "Send a token as 'Authorization: Bearer TOKEN'.",
            "basic": "Send a name and password with HTTP Basic.",
            "": "This host signs nobody in; use the service's shared address.",
        }.get(kind, f"Send a token in the {kind} '{name}'.")
        return self._challenging(Refusal("missing_credential", detail))

    def follow_keys(self) -> None:
        """From now on, a key that is withdrawn empties the cache."""
        for provider in self.providers:
            provider.keys.dependants.add(self)

    def forget_tokens(self) -> None:
        self._cache.clear()

    def forget_expired(self, now: float) -> None:
        self._cache.drop_expired(now)

    def _verify(self, head: RequestHead, place: str, token: bytes, key: bytes, now: float, peer: Client) -> Verified:
        try:
            if place == "basic" and self.config.users:
                return self.config.users.verify(token, key, peer.address(head), now)
            for verifier in self.config.verifiers:
                if verifier.token_from == place and (verified := verifier.verify(token, key[:32], now)) is not None:
                    return verified
            raise unknown_token()
        except Refusal as refusal:
            raise self._challenging(refusal) from None

    def _challenging(self, refusal: Refusal) -> Refusal:
        if self.config.users:
            refusal.schemes = ("Bearer", "Basic") if self.config.verifiers else ("Basic",)
        return refusal

    def _check_listed(self, sub: str | None) -> None:
        if self.config.allowed is not None and sub not in self.config.allowed:
            raise unlisted()

    def _actor(self, verified: Verified) -> Actor:
        return Actor(self._cell_id, verified, self._fields_of(verified) if self._fields_of else b"")


def unknown_token() -> Refusal:
    return invalid_token("The token is not one of this host's.")
