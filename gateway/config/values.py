"""The small languages inside a config: durations, sizes, rates, hosts and addresses.

A parser raises ValueError with the remedy. One whose value may hold a secret never repeats the value.
"""

import ipaddress
import re
from dataclasses import dataclass
from datetime import UTC, date, datetime
from decimal import Decimal
from functools import lru_cache
from urllib.parse import urlsplit

from gateway.http import fields, origins
from gateway.http.client import Network

_remembered = lru_cache(maxsize=256)  # For values that thousands of cells take from [defaults] or a tier.

_NUMBER = r"(\d[\d_]{0,23}(?:\.\d{1,9})?)"
_THOUSANDS = re.compile(r"([1-9][0-9]{0,2})\.([0-9]{3})(?![0-9.])")
_QUANTITY = re.compile(rf"{_NUMBER}\s*([a-z]*)", re.ASCII)
_RATE = re.compile(rf"{_NUMBER}\s*(?:r|req|requests?)?\s*(?:/|per)\s*(\d{{0,6}})\s*([a-z]+)", re.ASCII)
_SECONDS = {
    name: seconds
    for names, seconds in (
        ("ms", 0.001),
        ("s sec secs second seconds", 1),
        ("m min mins minute minutes", 60),
        ("h hr hour hours", 3600),
        ("d day days", 86400),
    )
    for name in names.split()
}
_MAX_SECONDS = 36500 * 86400  # So that a date this far from now can be written.
BYTES = {"b": 1} | {
    f"{letter}{infix}b": base**power
    for power, letter in enumerate("kmgt", 1)
    for infix, base in (("", 1000), ("i", 1024))
}
# What a backend may report, and how many of the integers that we count in make one.
REPORTED_UNITS = {"tokens": 1, "usd": 10**9, "eur": 10**9, "gbp": 10**9}
_BUDGET = re.compile(rf"{_NUMBER}\s*([a-z]+)\s*(?:/|\sper\s)\s*(h|hour|d|day|mo|month)", re.ASCII)
_CELL_ID = re.compile(r"[a-z0-9][a-z0-9._-]{0,63}")
_HOST = re.compile(r"(?:\*\.)?[a-z0-9_-]{1,63}(?:\.[a-z0-9_-]{1,63})*|\[[0-9a-f:.]+\]")
_TOKEN = re.compile(r"[!#$%&'*+.^_`|~0-9A-Za-z-]+")  # RFC 9110 §5.6.2
_PLAIN_SEGMENT = re.compile(r"(?!\.\.?$)[A-Za-z0-9._~!$&'()+,=:@-]+")


def shown(value: object) -> str:
    """A user's value, short and on one line, for an error."""
    text = repr(value)
    return text if len(text) <= 80 else f"{text[:77]}..."


def _tidy(value: object) -> str:
    """Pasting from a web page brings no-break spaces."""
    return " ".join(str(value).lower().split())


def unambiguous(value: object) -> object:
    """In much of the world, 1.000 is a thousand."""
    if isinstance(value, str) and (match := _THOUSANDS.match(text := value.strip())):
        rest, fraction = text[match.end() :], f"{match[1]}.{match[2]}".rstrip("0").rstrip(".")
        fraction += "0" * (fraction == match[0])
        raise ValueError(f'{shown(value)} is ambiguous; write "{match[1]}{match[2]}{rest}" or "{fraction}{rest}"')
    return value


def _quantity(value: object) -> tuple[Decimal, str] | None:
    match = _QUANTITY.fullmatch(_tidy(value))
    return (Decimal(match[1].replace("_", "")), match[2]) if match else None


def duration(value: object) -> float:
    """Seconds."""
    quantity = _quantity(value)
    if quantity is None or (unit := _SECONDS.get(quantity[1] or "s")) is None:
        raise ValueError(f'{shown(value)} is not a duration; write it like "250ms", "30s", "5m", "1h" or "7d"')
    if (seconds := float(quantity[0]) * unit) > _MAX_SECONDS:
        raise ValueError(f'{shown(value)} is too long; write at most "36500d"')
    return seconds


def timeout(value: object) -> float:
    if (seconds := duration(value)) <= 0:
        raise ValueError('every wait has a bound, so it must be more than zero; write it like "30s"')
    return seconds


def size(value: object) -> int:
    """Bytes."""
    quantity = _quantity(value)
    if quantity is None or (unit := BYTES.get(quantity[1] or "b")) is None:
        raise ValueError(f'{shown(value)} is not a size; write it like "512 KiB", "10 MB" or "1 GiB"')
    if unit == 1 or str(quantity[0]).endswith(".000"):
        unambiguous(value)
    if (count := int(quantity[0] * unit)) >= 2**63:
        raise ValueError(f'{shown(value)} is too large; for no limit in practice, write "1000 TB"')
    return count


@dataclass(frozen=True, slots=True)
class Rate:
    count: float
    period: float  # Seconds.

    @property
    def per_second(self) -> float:
        return self.count / self.period


def rate(value: object) -> Rate:
    return _rate(value) if isinstance(value, str) else _rate.__wrapped__(value)


@_remembered
def _rate(value: object) -> Rate:
    match = _RATE.fullmatch(_tidy(value))
    if match is None or _SECONDS.get(match[3], 0) < 1:
        raise ValueError(f'{shown(value)} is not a rate; write it like "100/s", "600/min", "5000/h" or "10000/day"')
    unambiguous(value)
    count, period = float(match[1].replace("_", "")), int(match[2] or 1) * _SECONDS[match[3]]
    if not 0 < count <= 1e12 or period == 0:
        raise ValueError(f"{shown(value)} must be above zero and at most 10^12; leave the key out for no limit")
    return Rate(count, period)


@dataclass(frozen=True, slots=True)
class Budget:
    amount: int
    unit: str  # "requests", "bytes", or one of REPORTED_UNITS.
    period: str  # "hour", "day" or "month".
    text: str

    @property
    def name(self) -> str:
        return f"{self.unit}/{self.period}"


def budget(value: object) -> Budget:
    text = " ".join(str(value).split())
    units = {name: ("bytes", scale) for name, scale in (BYTES | {"bytes": 1}).items()} | {"requests": ("requests", 1)}
    units |= {name: (name, scale) for name, scale in REPORTED_UNITS.items()}
    match = _BUDGET.fullmatch(text.lower())
    if match is None or (found := units.get(match[2]) or units.get(f"{match[2]}s")) is None:
        raise ValueError(
            f'{shown(value)} is not a budget; write it like "1000 requests/hour", "200000 tokens/day", '
            '"20 GB/month" or "50 usd/month"'
        )
    if found[0] != "bytes" or found[1] == 1 or match[1].endswith(".000"):
        unambiguous(text)
    amount = int(Decimal(match[1].replace("_", "")) * found[1])
    if not 1 <= amount <= 10**15:
        raise ValueError(f"{shown(value)} must be above zero, and at most 10^15 or a million in money")
    return Budget(amount, found[0], {"h": "hour", "d": "day", "m": "month"}[match[3][0]], text)


def workers(value: object) -> int:
    """A count, with 0 for "auto"."""
    if str(value).lower() == "auto":
        return 0
    if not (re.fullmatch(r"[0-9]{1,9}", str(value)) and 1 <= int(str(value)) <= 256):
        raise ValueError(f'{shown(value)} is not a number of workers; use 1 to 256, or "auto"')
    return int(str(value))


def redirect_port(value: object) -> int:
    """0 for no redirect."""
    text = {"true": "443", "false": "0"}.get(str(value).lower(), str(value))
    if not (text.isascii() and text.isdigit() and len(text) <= 5 and int(text) <= 65535):
        raise ValueError(f"{shown(value)} must be true, false, or the port on which clients reach HTTPS")
    return int(text)


def moment(value: object) -> float:
    """Unix time. With no zone it is in UTC, and a date alone is the start of that day."""
    try:
        parsed = datetime.fromisoformat(str(value).strip().upper())
        seconds = parsed.replace(tzinfo=parsed.tzinfo or UTC).timestamp()
        iso_time(seconds)  # In UTC it may fall outside the years 1 to 9999.
        return seconds
    except (ValueError, OverflowError):
        raise ValueError(
            f'{shown(value)} is not a time; write it like "2027-01-31" or "2027-01-31T12:00:00Z"'
        ) from None


def iso_time(moment: float) -> str:
    return datetime.fromtimestamp(int(moment), UTC).isoformat().replace("+00:00", "Z")


def _is_real(name: str, port: str | None = None) -> bool:
    """What a pattern cannot say: a name in brackets is an IPv6 address, and a port fits in 16 bits."""
    try:
        if name.startswith("["):
            ipaddress.IPv6Address(name[1:-1])
    except ValueError:
        return False
    return int(port or 0) <= 65535


def web_origin(value: str) -> str:
    """As a browser writes it in Origin (RFC 6454 §6.2), or "*"."""
    text = value.lower().removesuffix("/")
    match = re.fullmatch(r"[a-z][a-z0-9+.-]*://([a-z0-9._-]+|\[[0-9a-f:.]+\])(?::([0-9]{1,5}))?", text)
    if text != "*" and not (match and _is_real(*match.groups())):
        raise ValueError(f'{shown(value)} is not an origin; write it like "https://app.example.com", with no path')
    return origins.canonical(text.encode()).decode()


def repository(value: str) -> str:
    if not re.fullmatch(r"[\w.-]+/[\w.-]+", value, re.ASCII):
        raise ValueError(f'{shown(value)} is not a repository; write it like "acme/widgets"')
    return value.lower()


def cell_id(value: str) -> str:
    tidy = value.strip().lower()
    if not (value.strip().isascii() and _CELL_ID.fullmatch(tidy)):
        raise ValueError(
            f"{shown(value)} is not a cell id; use up to 64 of a-z, 0-9, '.', '_' and '-', "
            "starting with a letter or digit"
        )
    return tidy


def host(value: str) -> str:
    name = value.strip().lower().removesuffix(".")
    if not name.isascii():
        raise ValueError(f"{shown(value)} is not ASCII; write an international name in its xn-- form")
    if len(name) > 253 or not _HOST.fullmatch(name) or not _is_real(name):
        raise ValueError(
            f'{shown(value)} is not a host name; write it like "acme.example.com" or "*.acme.example.com", '
            "with no scheme, port or path"
        )
    return origins.split(name.encode())[0].decode() if name.startswith("[") else name


def authority(value: str) -> str:
    name, port = re.fullmatch(r"(.*?)(:\d{1,5})?", value, re.DOTALL | re.ASCII).groups("")  # type: ignore[union-attr]
    if "*" in name:
        raise ValueError(f"{shown(value)} is a wildcard; give the one Host that the backend expects")
    if not _is_real(name := host(name), port[1:]):
        raise ValueError(f"{shown(value)} has no such port; give one of at most 65535")
    return name + port


@_remembered
def server_name(value: str) -> str:
    if "*" in value:
        raise ValueError(f"{shown(value)} is a wildcard; give one name that the backend's certificate covers")
    return host(f"[{value}]" if value.count(":") > 1 and "[" not in value else value).strip("[]")


def path(value: str) -> str:
    if not value or "\0" in value:
        raise ValueError(f"{shown(value)} is not a path; give one, or leave the key out")
    return value


def claim_value(value: object) -> str:
    if not isinstance(value, str | int) or value == "":
        raise ValueError(f"{shown(value)} cannot be compared with a claim; give one text, whole number or boolean")
    return str(value).lower() if isinstance(value, bool) else str(value)


def note(value: object) -> str:
    """A fact about a cell."""
    if not isinstance(value, str | int | float | date) or len(str(value)) > 2048:
        raise ValueError("must be one text of at most 2,048 characters, a number, a date or a boolean")
    return str(value).lower() if isinstance(value, bool) else str(value)


def target(value: str) -> str:
    if not re.fullmatch(r"/[!-~]{0,2047}", value):
        raise ValueError(f'{shown(value)} is not a path; write it like "/healthz", in ASCII with no spaces')
    return value


def prefix(value: str) -> str:
    tidy = value.rstrip("/")
    if not tidy.startswith("/") or not all(_PLAIN_SEGMENT.fullmatch(part) for part in tidy[1:].split("/")):
        raise ValueError(f'{shown(value)} is not a path prefix; write it like "/clusters/acme"')
    if "/.cellgate/" in f"{tidy.lower()}/":
        raise ValueError("/.cellgate/ is reserved for the gateway; choose another prefix")
    return tidy


def route_path(value: str) -> str:
    parts = value.removesuffix("/**").removesuffix("/").split("/")
    segments_fit = all(_PLAIN_SEGMENT.fullmatch(part) or re.fullmatch(r"\{[A-Za-z_]\w*\}", part) for part in parts[1:])
    if not value.startswith("/") or "//" in value or not segments_fit:
        raise ValueError(
            f'{shown(value)} is not a route path; write it like "/healthz", "/items/{{id}}" or "/static/**", '
            "in ASCII with no percent-encoding"
        )
    return value


def token(value: str) -> str:
    """A method, header name or cookie name."""
    if not _TOKEN.fullmatch(value):
        raise ValueError(f"{shown(value)} is not a name that HTTP allows; use letters, digits and '-'")
    return value


def scope(value: str) -> str:
    if not re.fullmatch(r"[!#-\[\]-~]+", value):  # RFC 6749 §3.3
        raise ValueError(f"{shown(value)} is not a scope; list each on its own, with no space, quote or backslash")
    return value


def network(value: object) -> Network:
    try:
        return ipaddress.ip_network(str(value), strict=False)
    except ValueError:
        raise ValueError(f'{shown(value)} is not a network; write it like "10.0.0.0/8" or "192.0.2.7"') from None


def is_loopback(name: str) -> bool:
    try:
        return ipaddress.ip_address(name).is_loopback
    except ValueError:
        return name.lower().removesuffix(".") == "localhost"


@dataclass(frozen=True, slots=True)
class Address:
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def address(value: object) -> Address:
    match = re.fullmatch(
        r"(?:\[([0-9a-f:.]+)\]|((?:[a-z0-9_-]{1,63}(?:\.|(?=:)))*)):(\d{1,5})", str(value).lower(), re.ASCII
    )
    if match is None or not _is_real(f"[{match[1]}]" if match[1] else "", match[3]):
        raise ValueError(f'{shown(value)} is not an address; write it like "127.0.0.1:8080" or "[::]:8080"')
    return Address(match[1] or match[2] or "0.0.0.0", int(match[3]))


@dataclass(frozen=True, slots=True)
class Origin:
    """Where a backend listens. For a Unix socket, `host` is its path."""

    scheme: str
    host: str
    port: int

    def __str__(self) -> str:
        return f"unix:{self.host}" if self.scheme == "unix" else f"{self.scheme}://{self.authority}"

    @property
    def authority(self) -> str:
        return "localhost" if self.scheme == "unix" else str(Address(self.host, self.port))

    @property
    def is_local(self) -> bool:
        return self.scheme == "unix" or is_loopback(self.host)


def origin(value: object) -> Origin:
    return _origin(str(value))


@_remembered
def _origin(text: str) -> Origin:
    if text.startswith("unix:/") and "\0" not in text:
        return Origin("unix", "/" + text[5:].lstrip("/"), 0)
    try:
        url = urlsplit(text)
        port = (443 if url.scheme == "https" else 80) if url.port is None else url.port
        name = url.hostname or ""
        usable = url.scheme in ("http", "https") and port > 0 and bool(server_name(name)) and "[" not in name
        usable &= name == name.strip()
    except ValueError:
        usable = False
    if not usable:
        raise ValueError('not a backend URL; write it like "https://acme-backend:8443" or "unix:/run/app.sock"')
    if url.path.strip("/") or url.query or url.fragment or "@" in url.netloc:
        raise ValueError("a backend URL takes no path, query or password; keep only the scheme, host and port")
    return Origin(url.scheme, name, port)


def token_source(value: str) -> str:
    kind, _, name = (part.strip() for part in value.partition(":"))
    kind = kind.lower()
    if (kind, name.lower()) in (("bearer", ""), ("header", "authorization")):
        return "bearer"
    if kind not in ("header", "cookie") or not _TOKEN.fullmatch(name):
        raise ValueError(f'{shown(value)} is not a place for a token; use "bearer", "header:NAME" or "cookie:NAME"')
    if kind == "header" and fields.fold(name) in fields.RESERVED:
        raise ValueError(f"the gateway sets or removes {name} itself; choose another header")
    return f"{kind}:{name.lower() if kind == 'header' else name}"
