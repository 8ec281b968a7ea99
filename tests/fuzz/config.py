"""A setting is refused in our own words, or becomes a value that the rest of the gateway can use."""

import dataclasses
import re
import tomllib
import typing
from datetime import UTC, date, datetime, timedelta
from ipaddress import IPv6Address

import orjson

from gateway.config import layers, tables, values
from gateway.config.schema import CellSettings
from gateway.policy.routes import Routes
from tests.fuzz.target import Target


def _is_sendable(text):
    """It fits in a header, and its port and IPv6 address are real ones."""
    port, literal = re.search(r"(?:^[^:]*|\]|//[^:]*):(\d+)$", text), re.search(r"\[(.*)\]", text)
    return (
        re.fullmatch("[!-~]+", text)
        and not (port and int(port[1]) > 65535)
        and (not literal or IPv6Address(literal[1]))
    )


def _is_origin(origin):
    is_usable = "\0" not in origin.host if origin.scheme == "unix" else _is_sendable(origin.authority)
    return is_usable and values.origin(str(origin)) == origin


_PROMISES = {
    values.duration: lambda seconds: seconds >= 0 and datetime.now(UTC) - timedelta(seconds=seconds),
    values.size: lambda size: values.size(orjson.dumps(size).decode()) == size,
    values.rate: lambda rate: 0 < rate.per_second <= 1e12,
    values.budget: lambda budget: 0 < budget.amount < 2**53 and values.budget(budget.text) == budget,
    values.workers: lambda count: 0 <= count <= 256,
    values.redirect_port: lambda port: 0 <= port <= 65535,
    values.moment: lambda moment: values.moment(values.iso_time(moment)) == int(moment),
    values.network: lambda network: values.network(str(network)) == network,
    values.address: lambda address: _is_sendable(str(address)) and values.address(str(address)) == address,
    values.origin: _is_origin,
    values.cell_id: lambda name: re.fullmatch(r"\w[\w.-]*", name, re.ASCII) and values.cell_id(name) == name,
    values.host: lambda name: _is_sendable(name) and values.host(name) == name,
    values.authority: _is_sendable,
    values.server_name: lambda name: _is_sendable(name) and values.server_name(name) == name,
    values.web_origin: _is_sendable,
    values.prefix: lambda prefix: re.fullmatch("(/[!-.0-~]+)+", prefix) and "/../" not in f"{prefix}/",
    values.route_path: lambda path: re.fullmatch("/[!-~]*", re.sub(r"\{\w+\}", "x", path)) and "//" not in path,
    values.scope: lambda scope: re.fullmatch("[!-~]+", scope) and not {'"', "\\"} & set(scope),
    values.token_source: lambda source: values.token_source(source) == source,
}


def check_value(data):
    for parse, promise in _PROMISES.items():
        try:
            value = parse(data.decode(errors="replace"))
        except ValueError as error:
            assert re.search("; | must be ", str(error)) and str(error).isprintable(), (parse.__name__, error)
        else:
            assert promise(value), (parse.__name__, value)


def _keys(kind, above=()):
    if dataclasses.is_dataclass(kind) and kind.__module__ == CellSettings.__module__:
        for field in dataclasses.fields(kind):
            yield (key := (*above, field.name))
            yield from _keys(field.type, key)
    for inner in typing.get_args(kind):
        yield from _keys(inner, (*above, "x") if typing.get_origin(kind) is dict else above)


_KEYS = list(_keys(CellSettings))
_ODD = (True, 0, -1, 7, 2**255, 0.5, float("nan"), date(1, 1, 1), "", "{cell}", "/a", "1/s", [], [[]], {}, {"": {}})


def check_table(data):
    """Each pair of bytes after a NUL puts an odd value at some key. No file or secret that a table names is opened."""
    text, _, picks = data.partition(b"\0")
    try:
        tables.check_extent(table := tomllib.loads(text.decode()))
    except (ValueError, RecursionError):
        return
    for where, what in zip(picks[::2], picks[1::2], strict=False):
        value = _ODD[what % len(_ODD)]
        for name in reversed(_KEYS[where % len(_KEYS)]):
            value = {name: value}
        table = tables.merge(table, value)
    faults = []
    layer = layers.tidy(table, CellSettings, "acme.toml", faults, "/cells")
    try:
        settings = layers.validate(tables.substitute(layer.table, "acme"), CellSettings, [layer])
    except layers.ConfigError as error:
        assert error.faults
        faults += error.faults
    else:
        Routes(settings.routes, settings.max_body, has_policy=True).match(b"GET", b"/a/b")
    for line in map(str, faults):
        assert line.startswith("acme.toml: ") and line.isprintable() and "sys.set_int" not in line, line


VALUES = Target(
    check_value,
    b"30s|1.5 GiB|600/min|50 usd/month|auto|443|0001-01-01T00:00:00Z|9999-12-31T23:59:59|10.0.0.0/8|[::1]:8080|"
    b"*.a.test|a.test:80|https://a.test:8443|http://[::1]|unix:/run/a|/a/{id}/**|header:X-Key".split(b"|"),
    (*b". : / [ ] _ 0 99999 999999999999 .999999 +01:00 -01:00 d tb % @".split(), *map(str.encode, " \t\n\0é٣\u212a")),
)
_CELL = b'hosts = "{cell}.test"\nupstream = "https://b:1"\n'
TABLES = Target(
    check_table,
    (
        _CELL + b"\0\0\0",
        _CELL + b'[auth]\ntokens = {ci = "env:T"}\n[auth.oidc]\nissuer = "i"\nrequire = {a = 1}\n\0ab',
        _CELL + b'[quota]\nrate = "1/s"\nbudgets = ["1 usd/day"]\n[[routes]]\npath = "/a/{b}"\n',
    ),
    (*(key[-1].encode() for key in _KEYS[::4]), *b'[ ] {} " = . \\n \\u0000 nan 0x'.split(), b"\0"),
)
