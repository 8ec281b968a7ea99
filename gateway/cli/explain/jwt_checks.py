"""Each check of a JWT. The provider's own methods judge; this only sets out what they compared."""

import time
from collections.abc import Callable, Sequence
from math import isfinite

from gateway.auth import claims as claim
from gateway.auth.actor import Verified
from gateway.auth.oidc import Jwt, Provider, client_of
from gateway.cli.explain.dry_run import DryRun
from gateway.cli.explain.transcript import Transcript, one_of, shown, shown_time
from gateway.refusal import LocalReply, Refusal


def passes(check: Callable[..., object], *arguments: object) -> bool:
    try:
        check(*arguments)
    except Refusal:
        return False
    return True


async def explain_jwt(token: Jwt, providers: Sequence[Provider], dry_run: DryRun, out: Transcript) -> Verified | None:
    """Returns whom the token names, whether or not it is good, so that the later checks can be shown too."""
    issuer = token.claims.get("iss")
    trusted = [one for one in providers if issuer in one.settings.issuer]
    expected = one_of(name for one in providers for name in one.settings.issuer)
    out.compare("issuer", expected, shown(issuer), bool(trusted))
    tried, named = trusted or providers[:1], None
    for provider in tried:
        if len(providers) > 1:
            out.say("provider", f"number {providers.index(provider) + 1}, {shown(provider.settings.issuer[0])}")
        await _explain_signature(token, provider, dry_run, out)
        found = _explain_claims(token, provider, out)
        if isinstance(good := await dry_run.attempt(lambda: provider.verify(token, time.time())), Verified):  # noqa: B023
            return good
        named = named or found
    return named


async def _explain_signature(token: Jwt, provider: Provider, dry_run: DryRun, out: Transcript) -> None:
    refusal = await dry_run.attempt(lambda: provider.check_signature(token, time.time()))
    key_set, kid = provider.keys, token.header.get("kid")
    if not key_set.keys:
        out.say("keys", f"none could be fetched from {key_set.source}", False)
    elif key_set.source is None or not isfinite(key_set.confirmed_at):
        out.say("keys", f"from {provider.settings.jwks_offline_path}")
    elif time.time() >= provider.keys_until:
        out.say("keys", f"last confirmed at {shown_time(key_set.confirmed_at)}, which is past jwks_stale_max", False)
    else:
        origin = "the store's copy" if key_set.saved_at == key_set.confirmed_at else "read"
        out.say("keys", f"of {key_set.source}, {origin} as of {shown_time(key_set.confirmed_at)}")
    named = [key for key in key_set.keys if kid is None or key.kid in (None, str(kid))]
    kids = one_of(key.kid for key in key_set.keys if key.kid is not None) or "any"
    out.compare("key id", kids if key_set.keys else "a known key", shown(kid), bool(named))
    algorithms = one_of(name for key in named or key_set.keys for name in key.algorithms) or "a known key"
    outcome = f". {refusal}" if isinstance(refusal, LocalReply) else ", and it matches"
    out.compare("signature", algorithms, shown(token.header.get("alg")) + outcome, refusal is None)


def _explain_claims(token: Jwt, provider: Provider, out: Transcript) -> Verified | None:
    claims, settings, now = token.claims, provider.settings, time.time()
    if not (is_typed := passes(provider.check_type, token)) or settings.typ:
        out.compare("type", one_of(settings.typ) or "an access token", shown(token.header.get("typ")), is_typed)
    out.compare(
        "times",
        f"nbf <= {shown_time(now)} < exp, give or take {settings.clock_skew:g} s",
        f"exp {shown_time(claims.get('exp'))}" + (f", nbf {shown_time(claims['nbf'])}" if "nbf" in claims else ""),
        passes(provider.check_times, claims, now),
    )
    audience, client = one_of(settings.audience) or "any", one_of(settings.client_id) or "any"
    out.compare("audience", audience, shown(claims.get("aud")), passes(provider.check_audience, claims))
    out.compare("client", client, shown(client_of(claims)), passes(provider.check_client, claims))
    for name, value in settings.require.items():
        found = shown(claim.find(claims, name))
        out.compare("require", f"{name} = {shown(value)}", found, passes(provider.check_required, claims, name))
    expected = f"a name in {one_of(settings.actor_claim)}"
    try:
        actor = provider.name_actor(claims)
    except Refusal as refusal:
        found = ", ".join(shown(claim.find(claims, name)) for name in settings.actor_claim)
        out.compare("actor", expected, f"{found}. {refusal}", False)
        return None
    out.compare("actor", expected, shown(actor), True)
    if provider.allowed is not None:
        expected = f"a name in {settings.allowed_actors_path}"
        out.compare("allowlist", expected, shown(actor), passes(provider.check_listed, actor))
    scopes, roles = claim.gather(claims, settings.scopes_claim, split=True), claim.gather(claims, settings.roles_claim)
    is_as_written = settings.actor_prefix is None and not provider.prefix
    return Verified("oidc", actor, scopes, roles, claims, issuer=settings.issuer if is_as_written else ())
