"""JSON Web Tokens from an identity provider. PyJWT checks the signature; the claims are checked here."""

import binascii
from collections.abc import Sequence
from math import inf
from typing import Any

import orjson

from gateway.auth import claims as claim
from gateway.auth.actor import Verified, invalid_token, token_expired, unlisted
from gateway.auth.jwks import ALGORITHMS, PublicKey
from gateway.auth.key_cache import REFETCH_SECONDS, WAIT_SECONDS, KeySet
from gateway.config.schema import Oidc
from gateway.refusal import Refusal
from gateway.waiting import Wait

MAX_ACTOR_LENGTH = 512
MAX_KEYS_TRIED = 8  # Bounds the work that one token with no key id can cause.

# "+", "/" and "=" become a byte that base64 refuses, so that only RFC 7515's alphabet decodes.
_BASE64URL = bytes.maketrans(b"-_+/=", b"+/***")


_OTHER_TYPES = frozenset(
    [
        *("logout+jwt", "secevent+jwt", "dpop+jwt", "kb+jwt", "oauth-authz-req+jwt", "token-introspection+jwt"),
        *("client-authentication+jwt", "oauth-id-jag+jwt", "statuslist+jwt", "entity-statement+jwt"),
    ]
)
_LOGOUT = "http://schemas.openid.net/event/backchannel-logout"  # A logout token need not have a type.


def _media_type(typ: object) -> str:
    """RFC 7515 §4.1.9"""
    return typ.lower().removeprefix("application/") if isinstance(typ, str) else ""


def _decode(part: bytes) -> bytes:
    return binascii.a2b_base64(part.translate(_BASE64URL) + b"=" * (-len(part) % 4), strict_mode=True)


class Jwt:
    """A token taken apart. Nothing in it is verified yet."""

    def __init__(self, token: bytes) -> None:
        """Raises ValueError."""
        header, payload, signature = token.split(b".")
        parsed_header, claims = orjson.loads(_decode(header)), orjson.loads(_decode(payload))
        if not isinstance(parsed_header, dict) or not isinstance(claims, dict):
            raise ValueError("not JSON objects")
        self.header: dict[str, Any] = parsed_header
        self.claims: dict[str, Any] = claims
        self.signed = token[: len(header) + len(payload) + 1]
        self.signature = _decode(signature)


class Provider:
    """One cell's rules for one provider's tokens."""

    def __init__(
        self,
        settings: Oidc,
        keys: KeySet,
        prefix: str,
        others: tuple[str, ...] = (),
        allowed: frozenset[str] | None = None,
    ) -> None:
        self.settings = settings
        self.keys = keys
        self.prefix = prefix
        self.allowed = allowed
        self._demanded_at = -inf
        self._last_fit: tuple[object, object, tuple[list[PublicKey], bool]] = None, None, ([], False)
        self._others = others  # Other providers' prefixes that one of our actors could be mistaken for.

    def verify(self, token: Jwt, now: float) -> Verified:
        settings, claims = self.settings, token.claims
        # The signature comes first, so that a forger learns nothing of the cell's rules.
        self.check_signature(token, now)
        self.check_type(token)
        expires = self.check_times(claims, now)
        self.check_audience(claims)
        self.check_client(claims)
        for name in settings.require:
            self.check_required(claims, name)
        actor = self.name_actor(claims)
        self.check_listed(actor)
        return Verified(
            "oidc",
            actor,
            claim.gather(claims, settings.scopes_claim, split=True),
            claim.gather(claims, settings.roles_claim),
            claims,
            min(expires + settings.clock_skew, self.keys_until),
            expires,
            settings.issuer if settings.actor_prefix is None and not self.prefix else (),
            len(token.signed),
        )

    @property
    def keys_until(self) -> float:
        return self.keys.confirmed_at + self.settings.jwks_stale_max

    def check_signature(self, token: Jwt, now: float) -> None:
        algorithm, kid, key_set = token.header.get("alg"), token.header.get("kid"), self.keys
        if not isinstance(algorithm, str) or algorithm not in ALGORITHMS:
            raise invalid_token("The token must be signed with RSA, EC or EdDSA.")
        if not (kid is None or type(kid) in (str, int)):  # True equals 1, and would be remembered in its place.
            raise invalid_token("The token's key id ('kid') must be a string.")
        if "crit" in token.header:  # RFC 7515 §4.1.11
            raise invalid_token("The token has critical header parameters, which are not supported.")
        usable = key_set.keys if now < self.keys_until else ()
        fitting, is_named = self._fitting(usable, kid, algorithm)
        for key in fitting:
            if key.signed(algorithm, token.signed, token.signature):
                return
        if is_named:
            raise invalid_token("The token's signature does not match its key.")
        if not usable:
            key_set.note_no_fresh_keys()
        # Each cell has its own allowance, so that made-up key ids at one cannot delay a new key at another.
        if not key_set.is_fetching and now - self._demanded_at >= REFETCH_SECONDS:
            self._demanded_at = now
            key_set.refresh()
        if key_set.has_fetch_to_wait_for:
            raise Wait(key_set.queue, WAIT_SECONDS, _keys_unavailable())
        # A client that gets 401 throws its token away, and this one may be good.
        if not usable or key_set.failures or key_set.is_fetching:
            raise _keys_unavailable()
        raise invalid_token("The token is not signed with any of its issuer's keys.")

    def _fitting(
        self, keys: tuple[PublicKey, ...], kid: str | int | None, algorithm: str
    ) -> tuple[list[PublicKey], bool]:
        """The keys to try, and whether any key has this id. The last result is kept: most tokens share it."""
        last_keys, last_header, answer = self._last_fit
        if keys is not last_keys or (kid, algorithm) != last_header:
            exact = [key for key in keys if kid is not None and key.kid == str(kid)]
            named = exact + [key for key in keys if kid is None or key.kid is None]
            answer = [key for key in named if algorithm in key.algorithms][:MAX_KEYS_TRIED], bool(exact)
            self._last_fit = keys, (kid, algorithm), answer
        return answer

    def check_type(self, token: Jwt) -> None:
        """RFC 8725 §3.11: a provider signs other things than access tokens with the same key, for the same audience."""
        found, wanted = _media_type(token.header.get("typ")), self.settings.typ
        if wanted and found not in map(_media_type, wanted):
            raise invalid_token(f"The token's type ('typ') must be {' or '.join(wanted)}.")
        events = token.claims.get("events")
        if not wanted and (found in _OTHER_TYPES or (isinstance(events, dict) and _LOGOUT in events)):
            raise invalid_token("The token is of a type ('typ') that grants no access; send an access token.")

    def check_times(self, claims: dict[str, Any], now: float) -> float:
        expires, starts, skew = claims.get("exp"), claims.get("nbf", 0), self.settings.clock_skew
        if type(expires) not in (int, float) or type(starts) not in (int, float) or expires is None:
            raise invalid_token("The token needs a numeric 'exp' claim, and 'nbf' must be numeric too.")
        if now >= expires + skew:
            raise token_expired()
        if now < starts - skew:
            raise invalid_token("The token is not valid yet; check the issuer's clock.")
        return float(expires)

    def check_audience(self, claims: dict[str, Any]) -> None:
        audience, wanted = claims.get("aud"), self.settings.audience
        is_accepted = audience in wanted or (isinstance(audience, list) and any(one in wanted for one in audience))
        if wanted and not is_accepted:
            raise invalid_token("The token's audience ('aud') is not this host's; ask for a token for this host.")

    def check_client(self, claims: dict[str, Any]) -> None:
        if self.settings.client_id and client_of(claims) not in self.settings.client_id:
            raise invalid_token("The token was issued to a client that this host does not accept.")

    def check_required(self, claims: dict[str, Any], name: str) -> None:
        if self.settings.require[name] not in claim.texts(claim.find(claims, name)):
            raise invalid_token(f"The token's '{name}' claim is not the one that this host requires.")

    def check_listed(self, actor: str) -> None:
        if self.allowed is not None and self.allowed.isdisjoint((actor, actor.removeprefix(self.prefix))):
            raise unlisted()

    def name_actor(self, claims: dict[str, Any]) -> str:
        for name in self.settings.actor_claim:
            if found := claim.texts(claim.find(claims, name)):
                actor = self.prefix + found[0]
                if len(found[0]) > MAX_ACTOR_LENGTH or actor.startswith(self._others):
                    raise invalid_token(f"The token's '{name}' claim is too long, or names another provider's user.")
                return actor
        raise invalid_token(f"The token names no caller: it has no '{self.settings.actor_claim[0]}' claim.")


def client_of(claims: dict[str, Any]) -> object:
    return next((claims[name] for name in ("client_id", "azp", "cid") if name in claims), None)


def _keys_unavailable() -> Refusal:
    detail = "The identity provider's keys cannot be fetched. Keep the token and try again."
    return Refusal("keys_unavailable", detail, retry_after=REFETCH_SECONDS)


class OidcVerifier:
    """The providers whose tokens arrive in one place."""

    def __init__(self, token_from: str, providers: Sequence[Provider]) -> None:
        self.token_from = token_from
        self.providers = providers

    def verify(self, token: bytes, digest: bytes, now: float) -> Verified:
        try:
            parsed = Jwt(token)
        except ValueError:
            raise invalid_token(
                "This is not a JWT, nor a token known here. A provider may issue opaque tokens "
                "unless the client asks for an audience."
            ) from None
        refusal = pending = None
        for provider in self.candidates(parsed):
            try:
                return provider.verify(parsed, now)
            except Wait as wait:
                pending = wait
            except Refusal as error:
                refusal = error if refusal is None or error.status != 401 else refusal
        raise pending or refusal or invalid_token("The token's issuer ('iss') is not one that this host trusts.")

    def candidates(self, token: Jwt) -> list[Provider]:
        """Providers may share an issuer but not their keys. One that has the token's key need not wait for the rest."""
        issuer, kid = token.claims.get("iss"), token.header.get("kid")
        found = [provider for provider in self.providers if issuer in provider.settings.issuer]
        if len(found) > 1 and isinstance(kid, str):
            return [provider for provider in found if any(key.kid == kid for key in provider.keys.keys)] or found
        return found
