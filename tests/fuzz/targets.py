from tests.fuzz import config, framing, headers, http2, paths, scanner

TARGETS = {
    "requests": framing.REQUESTS,
    "replies": framing.REPLIES,
    "http2-requests": http2.REQUESTS,
    "http2-replies": http2.REPLIES,
    "scanner": scanner.HEADS,
    "proxy": headers.PROXY_HEADERS,
    "paths": paths.PATHS,
    "costs": headers.COSTS,
    "values": config.VALUES,
    "tables": config.TABLES,
    "jwts": headers.JWTS,
    "queries": headers.QUERIES,
}
