"""Where a credential is sent, and what its verifiers make of it."""

import time
from contextlib import suppress
from hashlib import sha256

from gateway.auth import places
from gateway.auth.actor import Verified
from gateway.auth.authenticator import Authenticator
from gateway.auth.oidc import Jwt
from gateway.auth.static import StaticVerifier
from gateway.cli.explain.dry_run import DryRun
from gateway.cli.explain.jwt_checks import explain_jwt
from gateway.cli.explain.request_input import is_encoded_basic
from gateway.cli.explain.transcript import Transcript, shown, shown_time
from gateway.proxy.request import NO_ROUTE, Request
from gateway.refusal import Refusal


def choose_place(credential: str, auth: Authenticator | None, is_static: bool) -> str:
    """Where a correctly configured client would send it."""
    if is_encoded_basic(credential):
        return "basic"
    if auth is None or is_static:
        return "bearer"
    with suppress(ValueError):
        issuer = Jwt(credential.encode()).claims.get("iss")
        for provider in auth.providers:
            if issuer in provider.settings.issuer:
                return provider.settings.token_from
    if ":" in credential and "basic" in auth.places:
        return "basic"
    return next((place for place in auth.places if place != "basic"), "bearer")


def describe(place: str) -> str:
    kind, _, name = place.partition(":")
    return f"the {kind} {name}" if name else f"Authorization: {kind.title()}"


async def explain_credential(
    request: Request, auth: Authenticator, dry_run: DryRun, out: Transcript
) -> Verified | None:
    """Returns whom it names, if anyone."""
    for place in auth.places:
        try:
            token = places.find(request.head, place, auth.config.origins, request.client)
        except Refusal as refusal:
            out.say("sent", f"in {describe(place)}. {refusal}", False)
            return None
        if token:
            out.secrets.add(token.decode(errors="replace"))
            out.say("sent", f"in {describe(place)}, {len(token)} characters", True)
            if place == "basic":
                return await _explain_password(token, request, auth, dry_run, out)
            return await _explain_token(token, place, auth, dry_run, out)
    # A preflight or a redirect is answered before any route is matched or credential asked for.
    is_demanded = request.cell is None or (request.rules is not NO_ROUTE and not request.rules.public)
    expected = " or ".join(map(describe, auth.places))
    if is_demanded and expected:
        out.compare("sent", f"a credential in {expected}", "none", False)
    else:
        out.say("sent", "nothing that is read here, so the caller is anonymous")
    return None


async def _explain_password(
    token: bytes, request: Request, auth: Authenticator, dry_run: DryRun, out: Transcript
) -> Verified | None:
    users, address = auth.config.users, request.client.address(request.head)
    assert users is not None
    found = await dry_run.attempt(lambda: users.verify(token, b"explain", address, time.time()))
    if isinstance(found, Verified):
        out.say("password", f"right for the user {shown(found.sub)}", True)
        return found
    out.say("password", str(found), False)  # The name is not shown: it may be the first half of a token.
    return None


async def _explain_token(
    token: bytes, place: str, auth: Authenticator, dry_run: DryRun, out: Transcript
) -> Verified | None:
    statics = [one for one in auth.config.verifiers if isinstance(one, StaticVerifier) and one.token_from == place]
    digest = sha256(token).digest()
    for verifier in statics:
        if held := verifier.verify(token, digest, float("-inf")):  # Before any expiry, to learn whose it is.
            out.say("token", f"the static token of {shown(held.sub)}", True)
            if held.expires != float("inf"):
                now = time.time()
                out.compare("times", f"an expiry after {shown_time(now)}", shown_time(held.expires), now < held.expires)
            return held
    providers = [one for one in auth.providers if one.settings.token_from == place]
    try:
        parsed = Jwt(token)
    except ValueError:
        parsed = None
    if parsed is not None and providers:
        return await explain_jwt(parsed, providers, dry_run, out)
    expected = " or ".join(["one of the cell's static tokens"] * bool(statics) + ["a JWT"] * bool(providers))
    out.compare("token", expected, "a JWT, but no provider is set" if parsed else "some other text", False)
    return None
