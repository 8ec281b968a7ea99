"""Envoy, tuned as its own guide to benchmarking asks: no circuit breaking, request ids or statistics."""

import json
from pathlib import Path

from loadtest.bench import client, programs
from loadtest.bench.job import IDENTITY_HEADER, ISSUER, Cell, Job
from loadtest.bench.machine import LOOPBACK, free_port
from loadtest.bench.proxies.base import Launch, Proxy

Message = dict[str, object]

_JWT = "envoy.filters.http.jwt_authn"
_RATE_LIMIT = "envoy.filters.http.local_ratelimit"
_RATE_LIMIT_TYPE = "filters.http.local_ratelimit.v3.LocalRateLimit"
_ALWAYS = {"default_value": {"numerator": 100, "denominator": "HUNDRED"}}
_UNLIMITED = 1_000_000_000


def _typed(kind: str, **fields: object) -> Message:
    return {"@type": f"type.googleapis.com/envoy.extensions.{kind}", **fields}


def _extension(name: str, kind: str, **fields: object) -> Message:
    return {"name": name, "typed_config": _typed(kind, **fields)}


def _address(port: int) -> Message:
    return {"socket_address": {"address": LOOPBACK, "port_value": port}}


def _pair(cert: Path, key: Path) -> Message:
    return {"certificate_chain": {"filename": str(cert)}, "private_key": {"filename": str(key)}}


def _provider(cell: Cell, job: Job) -> Message:
    return {
        "issuer": ISSUER,
        "audiences": [cell.audience],
        "require_expiration": True,
        "local_jwks": {"filename": str(job.keys.jwks)},
        "jwt_cache_config": {"jwt_cache_size": 1000},
        # Left to itself, Envoy would also search the query string.
        "from_headers": [{"name": "Authorization", "value_prefix": "Bearer "}],
        # The subject alone is less work than Cellgate's JSON. The filter drops a client's copy of this header.
        "claim_to_headers": [{"header_name": IDENTITY_HEADER, "claim_name": "sub"}],
    }


def _virtual_host(cell: Cell) -> Message:
    return {
        "name": cell.id,
        "domains": [cell.host],
        "routes": [{"match": {"prefix": "/"}, "route": {"cluster": cell.id}}],
        "typed_per_filter_config": {
            _JWT: _typed("filters.http.jwt_authn.v3.PerRouteConfig", requirement_name=cell.id),
            _RATE_LIMIT: _typed(
                _RATE_LIMIT_TYPE,
                stat_prefix="rate",
                token_bucket={"max_tokens": cell.rate, "tokens_per_fill": cell.rate, "fill_interval": "1s"},
                filter_enabled=_ALWAYS,
                filter_enforced=_ALWAYS,
            ),
        },
    }


def _cluster(cell: Cell, job: Job) -> Message:
    tls = {
        "tls_certificates": [_pair(job.keys.cert, job.keys.key)],
        "validation_context": {
            "trusted_ca": {"filename": str(job.keys.ca)},
            "match_typed_subject_alt_names": [{"san_type": "DNS", "matcher": {"exact": cell.backend_name}}],
        },
    }
    protocol: Message = {}
    if job.options.has_http2_backend:
        kind = "upstreams.http.v3.HttpProtocolOptions"
        options = _typed(kind, explicit_http_config={"http2_protocol_options": {}})
        protocol = {"typed_extension_protocol_options": {f"envoy.extensions.{kind}": options}}
    return {
        **protocol,
        "name": cell.id,
        "type": "STATIC",
        "connect_timeout": "5s",
        "load_assignment": {
            "cluster_name": cell.id,
            "endpoints": [{"lb_endpoints": [{"endpoint": {"address": _address(cell.backend_port)}}]}],
        },
        "circuit_breakers": {
            "thresholds": [dict.fromkeys(("max_connections", "max_pending_requests", "max_requests"), _UNLIMITED)]
        },
        "transport_socket": _extension(
            "envoy.transport_sockets.tls",
            "transport_sockets.tls.v3.UpstreamTlsContext",
            sni=cell.backend_name,
            common_tls_context=tls,
        ),
    }


def _access_log() -> Message:
    """The same facts as in Cellgate's, as JSON on standard output."""
    fields = {
        "time": "%START_TIME%",
        "cell": "%UPSTREAM_CLUSTER%",
        "actor": f"%REQ({IDENTITY_HEADER})%",
        "method": "%REQ(:METHOD)%",
        "path": "%REQ(:PATH)%",
        "status": "%RESPONSE_CODE%",
        "reason": "%RESPONSE_FLAGS%",
        "client": "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%",
        "duration_ms": "%DURATION%",
        "bytes_in": "%BYTES_RECEIVED%",
        "bytes_out": "%BYTES_SENT%",
    }
    kind = "access_loggers.stream.v3.StdoutAccessLog"
    return _extension("envoy.access_loggers.stdout", kind, log_format={"json_format": fields})


def _filter_chain(job: Job) -> Message:
    chain: Message = {"filters": [_connection_manager(job)]}
    if job.options.is_tls:
        chain["transport_socket"] = _extension(
            "envoy.transport_sockets.tls",
            "transport_sockets.tls.v3.DownstreamTlsContext",
            common_tls_context={"tls_certificates": [_pair(job.keys.listener_cert, job.keys.listener_key)]},
        )
    return chain


def _connection_manager(job: Job) -> Message:
    forbidden = {"status_code_filter": {"comparison": {"value": {"default_value": 403, "runtime_key": "unused"}}}}
    return _extension(
        "envoy.filters.network.http_connection_manager",
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix="bench",
        codec_type="AUTO" if job.options.is_http2 else "HTTP1",
        generate_request_id=False,
        route_config={"virtual_hosts": [_virtual_host(cell) for cell in job.cells]},
        # Envoy refuses a wrong audience with 403. The mapping costs an admitted request nothing.
        local_reply_config={"mappers": [{"filter": forbidden, "status_code": 401}]},
        access_log=[_access_log()] if job.options.has_access_log else [],
        http_filters=[
            _extension(
                _JWT,
                "filters.http.jwt_authn.v3.JwtAuthentication",
                providers={cell.id: _provider(cell, job) for cell in job.cells},
                requirement_map={cell.id: {"provider_name": cell.id} for cell in job.cells},
            ),
            _extension(_RATE_LIMIT, _RATE_LIMIT_TYPE, stat_prefix="rate"),
            _extension(
                "envoy.filters.http.router",
                "filters.http.router.v3.Router",
                dynamic_stats=False,
                suppress_envoy_headers=True,
            ),
        ],
    )


def _configure(job: Job) -> Launch:
    admin = free_port()
    bootstrap = {
        "admin": {"address": _address(admin)},
        "stats_config": {"stats_matcher": {"reject_all": True}},
        "static_resources": {
            "listeners": [{"address": _address(job.port), "filter_chains": [_filter_chain(job)]}],
            "clusters": [_cluster(cell, job) for cell in job.cells],
        },
    }
    config = job.folder / "envoy.json"  # Not YAML, which Envoy would first convert, at a cost to its start-up time.
    config.write_text(json.dumps(bootstrap))
    options = ["--concurrency", "1", "--disable-hot-restart", "--log-level", "error"]
    return Launch(
        [programs.ENVOY.path(), "--config-path", str(config), *options],
        lambda: client.answers(admin, "/ready") and client.accepts(job.port),
    )


ENVOY = Proxy("Envoy", _configure, programs.ENVOY.version)
