"""Build how callers get into a cell or an edge: its verifiers, CORS rules and resource metadata."""

from collections.abc import Sequence

from gateway import certs
from gateway.auth import static
from gateway.auth.actor import Verifier
from gateway.auth.allowlist import parse_actors
from gateway.auth.authenticator import AuthConfig
from gateway.auth.basic import BasicVerifier
from gateway.auth.fetch import OPENID_PATH, KeySource, check_url
from gateway.auth.key_cache import KeySet
from gateway.auth.oidc import OidcVerifier, Provider
from gateway.auth.resource import Resources, with_both_spellings
from gateway.auth.users import User, parse_users
from gateway.cells.report import FaultReport
from gateway.cells.shared import TlsAndKeyCache
from gateway.config import schema
from gateway.config.inputs import Inputs
from gateway.config.schema import Auth, CellSettings, Oidc, StaticToken
from gateway.config.tables import Key
from gateway.config.values import shown
from gateway.errors import UserError
from gateway.policy.cors import Cors

# Anyone with an account at these can have a token made for any audience.
_OPEN_ISSUERS = {
    "accounts.google.com": 'require = { hd = "example.com" }',
    "token.actions.githubusercontent.com": 'require = { repository_owner_id = "123" }',
}
# Settings that the mode "none" ignores, each with the other mode that does.
_IGNORED = {"tokens": "oidc", "tokens_file": "oidc", "users_file": "oidc", "oidc": "static", "allowed_actors_path": ""}
_NO_ORIGINS: frozenset[bytes] = frozenset()


def build_auth_config(
    cell_id: str, settings: CellSettings, cors: Cors | None, inputs: Inputs, shared: TlsAndKeyCache, report: FaultReport
) -> AuthConfig:
    auth = settings.auth
    _check_mode(settings, report)
    verifiers: list[Verifier] = []
    users, prefixes = None, [f"{edge}#" for edge in settings.edges]
    if auth.mode not in ("oidc", "none"):
        if auth.tokens or auth.tokens_file:
            verifiers.append(_static(auth, inputs, report))
        if auth.users_file:
            with report.at("auth", "users_file"):
                listed = inputs.file(auth.users_file, parse_users)
                users = basic_verifier([one for one in listed if _is_of(one, cell_id, settings.org_id)])
    if auth.mode not in ("static", "none"):
        tables = [with_both_spellings(oidc) for oidc in auth.oidc] if settings.resource_metadata else auth.oidc
        verifiers += oidc_verifiers(tables, ("auth", "oidc"), prefixes, inputs, shared, report)
        for index, oidc in enumerate(auth.oidc):
            if oidc.token_from.startswith("cookie:") and settings.prefix:
                text = "prefix cells share an origin, and so its cookies; use a header"
                report.fault("auth", "oidc", index, "token_from", text=text)
        prefixes += filter(None, _prefixes(auth.oidc))
    allowed = _allowed(auth.allowed_actors_path, ("auth",), inputs, report)
    return AuthConfig(
        verifiers, users, auth.mode == "none", allowed, cors.origins if cors else _NO_ORIGINS, tuple(prefixes)
    )


def build_cors(settings: schema.Cors | None, report: FaultReport, *key: str) -> Cors | None:
    if settings is None or not settings.origins:
        return None
    if settings.credentials and "*" in settings.origins:
        text = 'any page could act as its visitor; list origins in place of "*"'
        report.fault(*key, "cors", "credentials", text=text)
    return Cors(settings)


def build_resources(settings: CellSettings, report: FaultReport) -> Resources | None:
    if not settings.resource_metadata:
        return None
    providers = () if settings.auth.mode in ("static", "none") else settings.auth.oidc
    scopes = sorted({scope for route in settings.routes for scope in route.scopes})
    resources = Resources(providers, scopes, (settings.prefix or "").encode())
    host = next(iter(settings.hosts), "api.example.com").replace("*", "api")
    wanted = f"an auth.oidc.audience that is the cell's own URL, like https://{host}{settings.prefix or ''}/mcp"
    if not resources.all:
        report.fault("resource_metadata", text=f"needs {wanted}, for bearer tokens from an issuer that is a URL")
    elif not settings.own_hosts:
        report.warn("resource_metadata", text="a shared edge serves no metadata; give the cell hosts or a prefix")
    elif not resources.is_at(settings.own_hosts):
        report.warn("resource_metadata", text=f"clients will be sent to a host that is not this cell's; add {wanted}")
    return resources


def basic_verifier(users: Sequence[User]) -> BasicVerifier:
    verifier = BasicVerifier(users)
    if twice := next((user.name for user in users if verifier.users[user.name] is not user), None):
        raise UserError(f"two users are called {shown(twice)}, and a name must lead to one; rename or remove one")
    return verifier


def _is_of(user: User, cell_id: str, org_id: str | None) -> bool:
    return user.tenant is None or user.tenant.lower() == cell_id or user.tenant == org_id


def _check_mode(settings: CellSettings, report: FaultReport) -> None:
    auth = settings.auth
    has_own = bool(auth.tokens or auth.tokens_file or auth.users_file)
    if auth.mode is None and not (has_own or auth.oidc or settings.edges):
        report.fault("auth", text='no way to sign in; add auth.tokens or auth.oidc, or open it with auth.mode = "none"')
    if auth.mode in ("static", "hybrid") and not has_own:
        report.fault("auth", "mode", text=f'"{auth.mode}" needs tokens; add auth.tokens or auth.tokens_file')
    if auth.mode in ("oidc", "hybrid") and not auth.oidc:
        report.fault("auth", "mode", text=f'"{auth.mode}" needs a provider; add auth.oidc with issuer and audience')
    for key, also_ignoring in _IGNORED.items():
        is_ignored = getattr(auth, key) and auth.mode in ("none", also_ignoring)
        if is_ignored and not report.overrides(("auth", "mode"), ("auth", key)):
            text = f'auth.mode = "{auth.mode}" ignores this; change the mode, or remove it'
            (report.fault if auth.mode == "none" else report.warn)("auth", key, text=text)


def _static(auth: Auth, inputs: Inputs, report: FaultReport) -> static.StaticVerifier:
    found = []
    for actor, tokens in auth.tokens.items():
        for one in tokens:
            with report.at("auth", "tokens", actor):
                is_hash = one.token[:7].lower() == "sha256:"
                digest = static.digest_of(one.token) if is_hash else inputs.secret(one.token, static.digest_of_secret)
                found.append((digest, actor, one))
    if auth.tokens_file:
        with report.at("auth", "tokens_file"):
            listed = inputs.file(auth.tokens_file, static.parse_tokens)
            found += [(static.digest_of(one.token), actor, one) for actor, one in listed]
    held: dict[bytes, tuple[str, StaticToken]] = {}
    for digest, actor, one in found:
        if (first := held.setdefault(digest, (actor, one))[0]) != actor:
            report.fault("auth", "tokens", text=f"{first} and {actor} have the same token; give each its own")
    return static.StaticVerifier(held)


def _allowed(path: str | None, key: Key, inputs: Inputs, report: FaultReport) -> frozenset[str] | None:
    if path is None:
        return None
    with report.at(*key, "allowed_actors_path"):
        return inputs.file(path, parse_actors)
    return frozenset()


def _prefixes(tables: Sequence[Oidc]) -> list[str]:
    """Two providers may each have a user "42", so the actors of every issuer but the first carry its name."""
    return [
        ("" if oidc.issuer == tables[0].issuer else f"{oidc.issuer[0]}#")
        if oidc.actor_prefix is None
        else oidc.actor_prefix
        for oidc in tables
    ]


def oidc_verifiers(
    tables: Sequence[Oidc],
    at: Key,
    reserved: Sequence[str],
    inputs: Inputs,
    shared: TlsAndKeyCache,
    report: FaultReport,
) -> list[OidcVerifier]:
    """No actor's name may start with one of `reserved`."""
    by_place: dict[str, list[Provider]] = {}
    prefixes = _prefixes(tables)
    for index, (oidc, prefix) in enumerate(zip(tables, prefixes, strict=True)):
        key = (*at, index)
        if not (oidc.audience or oidc.client_id or oidc.require):
            report.fault(*key, text="any token of this issuer would pass; add audience, or client_id or require")
        for issuer in oidc.issuer:
            if not oidc.require and (example := _OPEN_ISSUERS.get(issuer.removeprefix("https://").rstrip("/"))):
                report.fault(*key, text=f"anyone can get this issuer's token for any audience; add {example}")
        allowed = _allowed(oidc.allowed_actors_path, key, inputs, report)
        if keys := _keys(oidc, key, inputs, shared, report):
            longer = tuple(other for other in (*prefixes, *reserved) if other != prefix and other.startswith(prefix))
            by_place.setdefault(oidc.token_from, []).append(Provider(oidc, keys, prefix, longer, allowed))
    return [OidcVerifier(place, providers) for place, providers in by_place.items()]


def _check_bearer(text: str, path: str) -> None:
    """Nothing of it is kept, so a rotation changes no cell."""
    static.digest_of_secret(text, path)


def _keys(oidc: Oidc, key: Key, inputs: Inputs, shared: TlsAndKeyCache, report: FaultReport) -> KeySet | None:
    source = ca = context = None
    if oidc.offline and not oidc.jwks_offline_path:
        report.fault(*key, "offline", text="needs the keys in a file; add jwks_offline_path")
    if not oidc.offline:
        # OpenID Connect Discovery §4.1
        issuer = next((issuer for issuer in oidc.issuer if "://" in issuer), oidc.issuer[0])
        url = oidc.jwks_uri or issuer.rstrip("/") + OPENID_PATH
        with report.at(*key, "jwks_uri" if oidc.jwks_uri else "issuer"):
            check_url(url, oidc.jwks_allow_http)
        if oidc.jwks_ca:
            with report.at(*key, "jwks_ca"):
                ca, context = inputs.file(oidc.jwks_ca, certs.tidy_pem), shared.client_tls(inputs, oidc.jwks_ca).context
        if oidc.jwks_bearer_file:
            with report.at(*key, "jwks_bearer_file"):
                inputs.file(oidc.jwks_bearer_file, _check_bearer)
        issuers = () if oidc.jwks_uri else oidc.issuer
        source = KeySource(url, issuers, oidc.jwks_allow_http, ca, context, oidc.jwks_bearer_file)
    with report.at(*key, "jwks_offline_path"):
        # Refreshing at half the stale limit leaves time to retry before keys are given up.
        return shared.key_set(inputs, source, oidc.jwks_offline_path, min(oidc.jwks_cache_ttl, oidc.jwks_stale_max / 2))
    return None
