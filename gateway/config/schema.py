"""Every setting, with its type, default and meaning. `python -m tools.reference` makes the manual's page from it."""

from dataclasses import dataclass, field, replace
from enum import Enum, auto
from math import inf
from typing import Annotated, ClassVar, Literal

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from gateway.config import values
from gateway.config.values import Address, Budget, Origin, Rate
from gateway.http.client import Network


class Anchor(Enum):
    """Marks text in which a relative path starts at the file that holds it."""

    PATH = auto()
    SECRET = auto()  # After "file:".
    URL = auto()  # After "unix:".


Text = Annotated[str, Field(min_length=1, max_length=2048)]
File = Annotated[str, AfterValidator(values.path), Anchor.PATH]
Secret = Annotated[str, Anchor.SECRET]
Count = Annotated[int, Field(ge=1, le=10**12), BeforeValidator(values.unambiguous)]
Duration = Annotated[float, PlainValidator(values.duration)]
Timeout = Annotated[float, PlainValidator(values.timeout)]
Size = Annotated[int, PlainValidator(values.size)]
PerPeriod = Annotated[Rate, PlainValidator(values.rate)]
Listen = Annotated[Address, PlainValidator(values.address)]
Networks = tuple[Annotated[Network, PlainValidator(values.network)], ...]
Budgets = tuple[Annotated[Budget, PlainValidator(values.budget)], ...]
HttpName = Annotated[str, AfterValidator(values.token)]
Origins = Annotated[tuple[Annotated[Origin, PlainValidator(values.origin), Anchor.URL], ...], Field(min_length=1)]
ServerName = Annotated[str, AfterValidator(values.server_name)]
Label = Annotated[str, Field(min_length=1, max_length=64), AfterValidator(lambda name: name.lower())]
Scopes = tuple[Annotated[str, AfterValidator(values.scope)], ...]
Host = Annotated[str, AfterValidator(values.host)]
Method = Annotated[HttpName, AfterValidator(lambda method: method.upper())]
ClaimValue = Annotated[str, PlainValidator(values.claim_value)]
AllowFrom = Annotated[Networks, Field(min_length=1)]
HttpVersion = Literal["http1", "http2"]
Severity = Literal["info", "warning", "critical"]

KIB = 1024
MIB = 1024 * KIB


@dataclass(frozen=True, slots=True, kw_only=True)
class ServerTls:
    listen: Listen
    """The address for HTTPS, with TLS 1.2 and later."""
    cert: File | None = None
    """The certificate for names whose cell has none of its own. Without it, their handshakes fail."""
    key: File | None = None
    """The private key of `cert`."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Server:
    listen: Listen = Address("127.0.0.1", 8080)
    """The address for plain HTTP. `[::]:8080` takes IPv4 too."""
    tls: ServerTls | None = None
    """A second listener, for HTTPS. Its certificate reloads with no restart."""
    http2: bool = True
    """Serve HTTP/2 too: by ALPN on the TLS port, and to clients that begin with it on the plain one."""
    workers: Annotated[int, PlainValidator(values.workers)] = 1  # 0 is "auto".
    """How many processes take traffic. `"auto"` is one for each usable core, within a container's CPU limit."""
    cells_dir: File | None = None
    """A folder with one `ID.toml` for each cell. It must exist."""
    state_dir: File = "state"
    """The folder of the SQLite store and other local state. Do not put it on a network file system."""
    secrets_dir: File = "secrets"
    """The folder that holds each cell's own secrets, in a folder named by its id."""
    access_log: bool = True
    """Write one JSON line for each request to standard output."""
    trusted_proxies: Networks = ()
    """The peers whose `X-Forwarded-*` headers are believed. Never list a network that holds tenants' backends."""
    proxy_protocol: bool = False
    """Close each connection from `trusted_proxies` that does not begin with a PROXY header, version 1 or 2."""
    outbound_proxy: Secret | None = field(default=None, repr=False)
    """An HTTP proxy's URL, written out or as a secret, or `"env"` for `HTTPS_PROXY`, `HTTP_PROXY` and `NO_PROXY`.
    It is used for providers, bundles and sinks, and never for backends."""
    max_in_flight: Count = 4096
    """The gateway's capacity in requests under way, split evenly among workers. Cells share it by `weight`."""
    max_streams: Count = 8192
    """The same capacity for streams, which are WebSockets and replies of unknown length."""
    max_connections: Count = 16384
    """Client connections in each worker. Past it the longest idle are closed; with none idle, new ones wait.
    It bounds the requests that are open on HTTP/2 as well."""
    max_connections_per_address: Count | None = None
    """The same for one IPv4 address or IPv6 /64. Past it a new one is closed. `trusted_proxies` are exempt, and
    with `proxy_protocol` the client behind them is counted."""
    max_head: Annotated[Size, Field(ge=KIB, le=MIB)] = 64 * KIB
    """The largest head of a message. Past it a request gets 431, and a backend's reply becomes 502."""
    max_fields: Count = 200
    """The most header fields in a message. Past it a request gets 431, and a backend's reply becomes 502."""
    max_target: Annotated[Size, Field(ge=1)] = 16 * KIB
    """The longest path and query of a request. Past it the request gets 414."""
    head_timeout: Timeout = 10
    """Bounds a TLS handshake, a new connection's silence, and a head from its first byte. A late head gets 408,
    and a connection that has sent nothing is closed."""
    body_timeout: Timeout = 30
    """The longest silence in a request's body. Past it the request gets 408."""
    min_body_rate: Size = 256
    """Bytes a second. A body that falls behind this rate by `body_timeout` gets 408. `0` turns the check off."""
    keepalive_timeout: Timeout = 75
    """How long a client's connection may be idle. Keep it above your load balancer's, which must close first."""
    linger_timeout: Timeout = 30
    """How long the rest of a body is read after an early answer, so that the client sees it before the close."""
    drain_delay: Duration = 0
    """How long a stopping gateway goes on taking requests after it has stopped being ready."""
    drain_timeout: Duration = 10
    """How long requests under way have to finish, after `drain_delay` or when their cell is removed."""
    assertion_ttl: Annotated[Timeout, Field(ge=2, le=3600)] = 60
    """How long a signed assertion is valid."""
    assertion_key_lifetime: Annotated[Timeout, Field(ge=4)] = 86400
    """How long each key signs assertions before the next takes over."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Admin:
    listen: Listen = Address("127.0.0.1", 9901)
    """The address for health checks, metrics and the console. It has no TLS, so keep it private."""
    token: Secret | None = None
    """The bearer token of the admin API. Without it there is no such API."""


@dataclass(frozen=True, slots=True, kw_only=True)
class ControlPlane:
    bundle_url: Secret = field(repr=False)
    """The bundle's URL, an `env:` or `aws:` secret that holds it, or the bundle's path, with or without `file:`."""
    public_keys: Annotated[tuple[Text, ...], Field(min_length=1)]
    """A bundle must be signed by one of these keys, which `cellgate bundle keygen` prints."""
    sync_interval: Timeout = 300
    """Between pulls, and at most 15 s after a failed one. SIGHUP pulls at once; a changed file is seen in 2 s."""
    token: Secret | None = None
    """Sent as a bearer token with each pull. It does not follow a redirect to another origin."""
    ca: File | None = None
    """The CA of the server's certificate. Left out, the system's are trusted."""
    allow_http: bool = False
    """Allow an `http://` URL beyond loopback."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Store:
    url: Secret | None = field(default=None, repr=False)
    """`redis://[user@]host:port/db`, or `rediss://` for TLS, written out or as a secret. A node of a cluster is
    recognised. Sentinel is `redis+sentinel://s1:26379,s2:26379/NAME`. Left out, SQLite is used."""
    patience: Annotated[Timeout, Field(le=60)] = 5
    """How long a request that needs the store waits for it. A store that is silent for longer counts as down."""
    password: Secret | None = None
    """The server's password."""
    sentinel_password: Secret | None = None
    """The password of the Sentinels, if they have one."""
    ca: File | None = None
    """The CA of the server's certificate, if it is not a public one."""
    cert: File | None = None
    """A client certificate, if the server asks for one."""
    key: File | None = None
    """The private key of `cert`."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Records:
    keys: File | None = None
    """The folder of the cells' `ID.key` files; left out, `keys` in `state_dir`. Replicas must share it, on a file
    system with hard links. `cellgate check` warns if a Redis store has neither this nor `aws_keys`."""
    aws_keys: Annotated[str, Field(pattern=r"^[A-Za-z0-9/_+=.@-]{1,400}$")] | None = None
    """In place of `keys`, a prefix of names in AWS Secrets Manager, such as `cellgate-records`."""
    usage_retention: Annotated[Timeout, Field(ge=86400)] = 400 * 86400
    """A day's usage is removed within an hour once all of it is older than this."""
    audit_retention: Timeout = 400 * 86400
    """Older audit entries are trimmed hourly. A chain whose start is damaged is logged and left as it is."""
    max_actors: Count = 10_000
    """How many actors one cell's usage names in one day. The rest are added up as `others`."""
    max_audit_entries: Annotated[int, Field(ge=10, le=10**9)] = 100_000
    """For each chain. Past it the oldest go, whatever their kind or age, so export a cell with many receipts often."""
    max_size: Annotated[Size, Field(ge=64 * KIB)] = 8192 * MIB
    """For all audit chains together. Past it, or when a Redis server is 80% full, the longest chain is trimmed."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Smtp:
    host: ServerName
    """The mail server's name."""
    port: Annotated[int, Field(ge=1, le=65535)] | None = None
    """Left out, it is 587 for `starttls`, 465 for `implicit` and 25 for `none`."""
    tls: Literal["starttls", "implicit", "none"] = "starttls"
    """It never falls back to plain text, and `none` takes a password only on loopback."""
    sender: Text
    """The one address that messages come from."""
    username: Text | None = None
    """The account at the mail server. Give both this and `password`, or neither."""
    password: Secret | None = field(default=None, repr=False)
    """The account's password, which must lie outside the cells' namespaces."""
    ca: File | None = None
    """The CAs of the server's certificate. Left out, the system's are trusted."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Notifications:
    smtp: Smtp | None = None
    """The one mail server for all the cells' e-mail."""
    trouble_after: Timeout = 5
    """How long backends or keys must stay bad, or good, before the tenant is told."""
    throttled_after: Timeout = 60
    """The period over which throttling is judged. Each quarter of it must have a refusal, so one burst is not
    reported. It is reported again only after a period with under 5% refused."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Sink:
    kind: Literal["webhook", "slack", "discord", "email"]
    """How the messages are sent."""
    address: Secret = field(repr=False)
    """A secret that holds a URL or, for `email`, up to 20 addresses with commas or line breaks between them."""
    secret: Annotated[tuple[Secret, ...], Field(max_length=2)] = field(default=(), repr=False)
    """The signing key, which a `webhook` requires. List two while one replaces the other."""
    severity: Severity = "info"
    """The mildest events that are sent."""


@dataclass(frozen=True, slots=True, kw_only=True)
class CellTls:
    cert: File
    """The certificate for the cell's hosts."""
    key: File
    """The private key of `cert`."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Health:
    MAIN_KEY: ClassVar = "path"

    path: Annotated[str, AfterValidator(values.target)]
    """Asked for with GET, the cell's first host and an anonymous identity. 2xx and 3xx pass.
    With `http2`, the path `/grpc.health.v1.Health/Check` is called by gRPC, and `SERVING` passes."""
    interval: Timeout = 5
    """The time between checks."""
    timeout: Timeout = 2
    """How long each check may take."""
    failures: Count = 2
    """How many failures in a row put a backend down. One pass brings it back."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Bearer:
    MAIN_KEY: ClassVar = "token"

    token: Secret | None = field(default=None, repr=False)
    """The token for each actor that has none of its own. Without it, an actor that is not listed gets 403."""
    actors: dict[Text, Secret] = field(default_factory=dict, repr=False)
    """A token for each actor, by name. It wins over the same name in `file`."""
    file: File | None = None
    """A JSON file like `{"actor": "token"}`."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Policy:
    MAIN_KEY: ClassVar = "file"

    file: File
    """The policy, of at most 262,144 characters."""
    engine: Literal["cedar", "rego"] | None = None
    """The policy's language. Left out, the file's ending decides."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Upstream:
    MAIN_KEY: ClassVar = "url"

    url: Origins
    """The backends, each as `https://host:port`, `http://host:port` or `unix:PATH`."""
    protocol: HttpVersion = "http1"
    """The version that the backends are spoken to in, whatever the client's. gRPC needs `http2`."""
    server_name: ServerName | None = None
    """Sent as SNI, and checked in the backend's certificate. Left out, it is the URL's host."""
    ca: File | None = None
    """The CA of the backend's certificate. It is required with `https`."""
    cert: File | None = None
    """The certificate that the gateway shows to the backend. It is required with `https`."""
    key: File | None = None
    """The private key of `cert`. It is required with `https`."""
    plaintext: bool = False
    """Your word that nothing else can reach an `http` or `unix` backend. `cellgate check` warns if it is not local."""
    headers: dict[HttpName, str] = field(default_factory=dict)
    """Extra request headers, such as `{ X-User = "{actor}", X-Email = "{claims.email}" }`."""
    host: Annotated[str, AfterValidator(values.authority)] | None = None
    """The `Host` to send in place of the client's. `X-Forwarded-Host` still has the client's."""
    bearer: Bearer | None = None
    """The backend's own credential, sent as `Authorization: Bearer`. It cannot be used with `forward_token`."""
    assertion: bool = False
    """Also send the identity as a signed JWT, in `X-Cell-Assertion`."""
    forward_token: bool = False
    """Pass the caller's credential on to the backend."""
    connect_timeout: Timeout = 5
    """Bounds the lookup, connection and handshake for each URL. The next URL is then tried; after the last, 503."""
    first_byte_timeout: Timeout = 60
    """Bounds silence before the reply's head. Reading the request, or an interim reply, is not silence. Then 504."""
    idle_timeout: Timeout = 300
    """Bounds silence in a reply or a WebSocket, and a client that stops reading. The reply is then cut."""
    keepalive_timeout: Timeout = 4
    """How long a pooled connection may be idle. It is less for a backend that says, or shows, that it closes sooner."""
    rewrite_replies: bool = True
    """With a `prefix` or `host`, put the client's paths and host in the backend's redirects and cookies."""
    retry: bool = True
    """Send a request once more, where that is safe, if its pooled connection closed, or refused it, unanswered."""
    health: Health | None = None
    """A health check, which every worker sends to each backend of the cell and of its routes."""


@dataclass(frozen=True, slots=True, kw_only=True)
class RouteUpstream:
    MAIN_KEY: ClassVar = "url"

    url: Origins | None = None
    """The route's backends. Its requests never fall back to the cell's own."""
    protocol: HttpVersion | None = None
    """In place of the cell's `upstream.protocol`."""
    server_name: ServerName | None = None
    """In place of the cell's `upstream.server_name`."""
    connect_timeout: Timeout | None = None
    """In place of the cell's `upstream.connect_timeout`."""
    first_byte_timeout: Timeout | None = None
    """In place of the cell's `upstream.first_byte_timeout`."""
    idle_timeout: Timeout | None = None
    """In place of the cell's `upstream.idle_timeout`."""
    retry: bool | None = None
    """In place of the cell's `upstream.retry`."""
    health: Health | None = None
    """In place of the cell's `upstream.health`, which does not apply to a route that has another `protocol`."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Oidc:
    issuer: Annotated[tuple[Text, ...], Field(min_length=1)]
    """The token's `iss`, compared exactly. A list gives several spellings of one issuer."""
    audience: tuple[Text, ...] = ()
    """The token's `aud` must hold one of these. A provider needs this, `client_id` or `require`."""
    client_id: tuple[Text, ...] = ()
    """For tokens with no `aud`. It is compared with the claim `client_id`, else `azp`, else `cid`."""
    typ: tuple[Text, ...] = ()
    """The token's `typ` header must be one of these, such as `at+jwt`. Left out, only logout tokens and other kinds
    that are known not to grant access are refused."""
    require: dict[Text, ClaimValue] = field(default_factory=dict)
    """As `{ claim = value }`. Each claim must equal its value, or have it as an element or a key."""
    actor_claim: Annotated[tuple[Text, ...], Field(min_length=1)] = ("sub",)
    """The first of these claims that is not empty names the actor. A token with none is refused."""
    actor_prefix: str | None = None
    """Put before each actor's name. Left out, the first issuer has none, and any other has `ISSUER#`."""
    scopes_claim: tuple[Text, ...] = ("scope", "scp")
    """The claims that hold the actor's scopes. A string is split at spaces."""
    roles_claim: tuple[Text, ...] = ("roles",)
    """The claims that hold the actor's roles. The roles of all of them are joined."""
    token_from: Annotated[str, AfterValidator(values.token_source)] = "bearer"
    """Where the token is sent: `bearer`, `header:NAME` or `cookie:NAME`."""
    jwks_uri: str = ""
    """The URL of the provider's keys, whose query is kept. Left out, it is found by discovery."""
    jwks_offline_path: File | None = None
    """A key set to start from."""
    jwks_ca: File | None = None
    """The CA to trust when fetching keys. Left out, the system's are trusted."""
    jwks_bearer_file: File | None = None
    """A file with a token to send when fetching keys. It is read anew for each fetch."""
    jwks_allow_http: bool = False
    """Allow keys over plain HTTP from a host that is not loopback."""
    offline: bool = False
    """Make `jwks_offline_path` the only source of keys, which then never go stale."""
    jwks_cache_ttl: Timeout = 3600
    """How often keys are refreshed in the background. At most half of `jwks_stale_max` is used."""
    jwks_stale_max: Timeout = 86400
    """How long keys serve after their last good fetch."""
    clock_skew: Duration = 60
    """The leeway on a token's `exp` and `nbf`."""
    allowed_actors_path: File | None = None
    """An allowlist of this provider's actors, with or without their prefix. If any of a cell's providers has one,
    an actor that a shared edge has verified must be on one of these lists too."""


@dataclass(frozen=True, slots=True, kw_only=True)
class StaticToken:
    MAIN_KEY: ClassVar = "token"

    token: Secret = field(repr=False)
    """A secret that holds the token, or the `sha256:` hash that `cellgate token static` prints."""
    scopes: Scopes = ()
    """The scopes that the token grants."""
    roles: tuple[Text, ...] = ()
    """The roles that the token grants."""
    expires: Annotated[float, PlainValidator(values.moment)] = inf
    """From this time on, the token gets 401."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Auth:
    mode: Literal["static", "oidc", "hybrid", "none"] | None = None
    """`static` takes tokens and local users, `oidc` providers, `hybrid` both with static first, and `none` anyone.
    Left out, it follows from the other keys, but is never `none`."""
    tokens: dict[Text, tuple[StaticToken, ...]] = field(default_factory=dict)
    """Static tokens, each under its actor's name. List several for one actor during a rotation."""
    tokens_file: File | None = None
    """A JSON file in the form of `tokens`, with each token itself or its `sha256:` hash in place of a secret."""
    users_file: File | None = None
    """A file of local users, as `cellgate user add` writes it. They sign in with HTTP Basic."""
    oidc: tuple[Oidc, ...] = ()
    """The identity providers whose JSON Web Tokens are accepted."""
    allowed_actors_path: File | None = None
    """An allowlist for every actor of the cell, with one full name on each line. Any other actor gets 403."""
    close_expired_streams: bool = False
    """Cut WebSockets and replies of unknown length when their token expires."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Cors:
    MAIN_KEY: ClassVar = "origins"

    origins: tuple[Annotated[str, AfterValidator(values.web_origin)], ...]
    """Exact origins, with no path or wildcard, or `"*"`. `[]` turns off rules from a tier or `[defaults]`."""
    methods: tuple[Method, ...] = ()
    """What a preflight may ask for; left out, any. List `GET` too, if pages send it with a token."""
    headers: tuple[HttpName, ...] = ()
    """What a preflight may ask for; left out, any. List `Authorization` too, if pages send it."""
    expose: tuple[HttpName, ...] = ()
    """Reply headers that a page may read, besides `WWW-Authenticate`, `Retry-After`, `RateLimit`,
    `RateLimit-Policy` and `X-Request-Id`."""
    credentials: bool = False
    """Let pages read replies to requests with cookies or HTTP Basic. It is an error with the origin `"*"`."""
    max_age: Duration = 600
    """How long a browser may keep a preflight's answer."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Github:
    repositories: tuple[Annotated[str, AfterValidator(values.repository)], ...] = ()
    """Compared with the event's `repository.full_name`, such as `acme/widgets`. These are tried first."""
    installations: tuple[Annotated[int, Field(ge=1)], ...] = ()
    """Compared with the event's `installation.id`. These are tried second."""
    organizations: tuple[Label, ...] = ()
    """Compared with the event's `organization.login`. These are tried last."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Edge:
    kind: Literal["claim", "credential", "github", "header"]
    """What names the tenant: a token's claim, a static token or local user, a GitHub webhook, or a bare header."""
    hosts: Annotated[tuple[Host, ...], Field(min_length=1)]
    """Written as a cell's. No cell may list the same name, but a cell's exact name beats an edge's wildcard."""
    cell_field: Literal["org_id", "id"] | None = None
    """What the tenant is matched to; left out, `org_id` at a `claim` edge and `id` at others. Not for `github`."""
    default_cell: Annotated[str, AfterValidator(values.cell_id)] | None = None
    """Where a verified caller with no tenant at all goes. That cell must list the edge."""
    allow_from: AllowFrom | None = None
    """The networks that may call. Left out, any may."""
    cors: Cors | None = None
    """The CORS rules of these hosts. A cell's own do not apply here."""
    oidc: tuple[Oidc, ...] = ()
    """The identity providers of a `claim` edge, which requires one."""
    claim: Text | None = None
    """The claim that names the tenant at a `claim` edge, as a name, dotted path or JSON Pointer; left out, `org_id`."""
    users_file: File | None = None
    """The local users of a `credential` edge, as `cellgate user add` writes them."""
    secret: tuple[Secret, ...] = ()
    """The webhook's secret, which a `github` edge requires. List several during a rotation."""
    max_body: Size = 25 * MIB
    """The largest delivery at a `github` edge."""
    max_spool: Size = 128 * MIB
    """The total of all the bodies that a `github` edge holds in one worker. It may not be less than `max_body`."""
    header: HttpName | None = None
    """The header that names the tenant at a `header` edge. Left out, it is `X-Tenant`."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Quota:
    rate: PerPeriod | None = None
    """The rate of the cell's requests, kept by a token bucket."""
    burst: Count | None = None
    """How many requests that bucket holds. Left out, it is one period's worth of `rate`."""
    in_flight: Count | None = None
    """How many of the cell's requests may be under way at once, open streams included."""
    actor_rate: PerPeriod | None = None
    """As `rate`, for each actor."""
    actor_burst: Count | None = None
    """As `burst`, for each actor."""
    actor_in_flight: Count | None = None
    """As `in_flight`, for each actor."""
    public_rate: PerPeriod = Rate(100, 1)
    """For all callers with no credential, in place of the other limits. With the mode `none`, the cell's own apply."""
    public_in_flight: Count = 256
    """As `in_flight`, for the callers that `public_rate` covers."""
    budgets: Budgets = ()
    """What the cell may spend in each UTC hour, day or month. No two may have the same unit and period."""
    actor_budgets: Budgets = ()
    """As `budgets`, for each actor."""
    estimate_tokens: bool = False
    """Charge a token for each 4 bytes of a 2xx reply whose backend reported none."""
    enforce: bool = True
    """With `false` these limits refuse nothing, and count in `cellgate_unenforced_refusals_total` instead."""
    fail_open: bool = False
    """Go on spending budgets while the store is down, in place of answering 503."""
    weight: Annotated[int, Field(ge=1, le=1_000_000)] = 1
    """The cell's share of the gateway when that is full, relative to the other cells' weights."""
    max_queued: Annotated[int, Field(ge=0)] = 256
    """How many of the cell's requests may wait in each worker while the gateway is full. The next gets 503."""
    queue_timeout: Timeout = 5
    """How long each of them may wait before it gets 503."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Route:
    path: Annotated[str, AfterValidator(values.route_path)]
    """`{name}` is one segment, and a final `/**` is this path and all below it. Leave out the cell's prefix."""
    methods: tuple[Method, ...] = ()
    """Left out, the route fits every method. `GET` covers `HEAD`."""
    public: bool = False
    """No credential is needed, and the policy is not asked."""
    deny: bool = False
    """Every actor gets 403."""
    scopes: Scopes = ()
    """The actor needs all of these."""
    roles: tuple[Text, ...] = ()
    """The actor needs one of these."""
    action: Text | None = None
    """What the policy is asked to allow. Left out, it is the method, with `GET` for `HEAD`."""
    cost: Annotated[int, Field(ge=0, le=10**9)] = 1
    """How many requests each one counts for, in rates and in budgets of requests. `0` makes it free."""
    max_body: Size | None = None
    """In place of the cell's `max_body`. It bounds the whole of a gRPC call."""
    upstream: RouteUpstream | None = None
    """The route's own backends and time-outs. What it leaves out is as in the cell's `upstream`."""


@dataclass(frozen=True, slots=True, kw_only=True)
class CellSettings:
    hosts: tuple[Host, ...] = ()
    """Exact names, or `*.example.com` for one label. An exact name beats a wildcard."""
    prefix: Annotated[str, AfterValidator(values.prefix)] | None = None
    """A path such as `/clusters/acme`, which is taken off before forwarding. The longest that fits wins."""
    tier: Text | None = None
    """The `[tiers.NAME]` that the cell builds on."""
    state: Literal["active", "provisioning", "suspended"] = "active"
    """A cell that is `provisioning` answers 404, and one that is `suspended` 403."""
    edges: tuple[Label, ...] = ()
    """The shared edges at which the cell may be found."""
    org_id: ClaimValue | None = None
    """The tenant's name at its identity provider, by which a shared edge finds the cell."""
    github: Github = Github()
    """Which webhooks belong to the cell at a `github` edge. Names match in any letter case."""
    allow_from: AllowFrom | None = None
    """The networks that may call, such as `10.0.0.0/8`. Left out, any may."""
    cors: Cors | None = None
    """Which web pages may read the cell's replies. With this table the gateway answers preflights itself."""
    max_body: Size = 100 * MIB
    """The largest body of a request, or message of a gRPC call. Past it the request gets 413."""
    tls: CellTls | None = None
    """The cell's own certificate, which is chosen by SNI. A cell with a `prefix` cannot have one."""
    https_redirect: Annotated[int, PlainValidator(values.redirect_port)] = 0
    """Answer plain HTTP with a 308 to HTTPS. A number is the port on which clients reach it, and `true` is 443."""
    upstream: Upstream
    """Where the cell's backends are, and what they are sent. None of the time-outs can be turned off."""
    auth: Auth = field(default_factory=Auth)
    """How callers sign in. A cell needs this, or `edges`."""
    quota: Quota = Quota()
    """The cell's limits, which hold across all workers and replicas. One that is not set is no limit."""
    routes: tuple[Route, ...] = ()
    """Rules by path and method. The first that fits applies; with none, a path needs a valid credential."""
    policy: Policy | None = None
    """A policy in Cedar or Rego, which a request must satisfy as well as its route."""
    resource_metadata: bool = False
    """Tell MCP clients where to get a token, as RFC 9728 describes."""
    receipts: Literal["none", "writes", "all"] = "none"
    """Which admitted requests get an audit entry. `writes` are unsafe methods and WebSockets."""
    notify: Annotated[tuple[Sink, ...], Field(max_length=8)] = ()
    """The sinks to which the tenant's notifications go. Their secrets must lie in the cell's own namespace."""
    about: dict[Label, Annotated[str, PlainValidator(values.note)]] = field(default_factory=dict)
    """Facts about the cell, such as its owner and region. The API shows them, so put no secret here."""
    required_about: tuple[Label, ...] = ()
    """The names that `about` must have to pass the onboarding gate. Only a tier or `[defaults]` may set it."""

    @property
    def own_hosts(self) -> tuple[str, ...]:
        """With "" for any host. A cell that names only edges has none."""
        return tuple(dict.fromkeys(self.hosts)) or (() if self.edges and not self.prefix else ("",))


@dataclass(frozen=True, slots=True, kw_only=True)
class Settings:
    """The main file's own tables."""

    server: Server = Server()
    """The listeners for traffic, the worker processes, and the limits that all cells share."""
    admin: Admin = Admin()
    """The listener for the operator."""
    store: Store = Store()
    """Where workers and replicas share their limits, cells, revocations and records."""
    records: Records = Records()
    """How long usage and audit entries are kept, and where the keys that seal their personal fields lie."""
    notifications: Notifications = Notifications()
    """When tenants are told of trouble. Each cell's `notify` says where."""
    control_plane: ControlPlane | None = None
    """Where signed bundles of cells are pulled from."""
    edges: dict[Label, Edge] = field(default_factory=dict)
    """Shared edges: hosts for many tenants, where the caller is verified first and that picks the cell."""

    @property
    def expects_more_cells(self) -> bool:
        return bool(self.server.cells_dir or self.admin.token or self.control_plane or self.store.url)

    @property
    def shares_keys(self) -> bool:
        """Whether every replica that can reach the store is meant to have one keyring."""
        return bool(self.records.keys or self.records.aws_keys or not self.store.url)

    @property
    def fixed_part(self) -> "Settings":
        """What takes a restart to change: all but the default certificate and the edges."""
        tls = self.server.tls and ServerTls(listen=self.server.tls.listen)
        return replace(self, server=replace(self.server, tls=tls), edges={})


@dataclass(frozen=True, slots=True, kw_only=True)
class MainFile(Settings):
    """The whole main file. Its cell tables are layers, and are validated only once merged."""

    defaults: CellSettings
    """The settings that every cell starts from."""
    tiers: dict[str, CellSettings]
    """Named sets of settings that lie over `defaults`, for the cells that choose them with `tier`."""
    cells: dict[str, CellSettings]
    """The cells, each under its id. A cell is one tenant."""
