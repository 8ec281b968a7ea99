"""The standard job from clients in HTTP/2: to a backend in HTTP/1.1, and as unary gRPC calls to one in HTTP/2."""

from contextlib import ExitStack
from dataclasses import dataclass

from loadtest.bench import backend, client, h2load
from loadtest.bench.job import Cell, Options
from loadtest.bench.proxies import CELLGATE, ENVOY
from loadtest.bench.results import Outcome, Table, Target
from loadtest.bench.rig import Rig
from loadtest.bench.scenarios.base import RATE, Plan, Scenario
from loadtest.bench.scenarios.standard import COLUMNS

REQUESTS_PER_SECOND = 16_000  # Of a turn, for each second that it is meant to last.


@dataclass(frozen=True, slots=True)
class _Multiplexed:
    title: str
    is_grpc: bool
    target: float

    def _load(self, rig: Rig, cell: Cell, requests: int) -> h2load.Load:
        headers = client.bearer(cell.host, rig.credentials.token(cell, "user"))
        share = requests // 2, h2load.CONNECTIONS // 2  # For one of two cells.
        if not self.is_grpc:
            return h2load.Load(headers, "/", b"", backend.REPLY_BYTES, *share)
        headers = {**headers, "content-type": "application/grpc", "te": "trailers"}
        return h2load.Load(headers, backend.GRPC_PATH, backend.GRPC_MESSAGE, len(backend.GRPC_MESSAGE), *share)

    def run(self, rig: Rig, plan: Plan) -> Outcome:
        table = Table(
            f"{self.title}, on {h2load.CONNECTIONS} connections of {h2load.STREAMS} streams ({plan})", COLUMNS
        )
        options = Options(is_http2=True, has_http2_backend=self.is_grpc)
        with rig.backend() as port, ExitStack() as stack:
            cells = [Cell("acme", port), Cell("bigco", port)]
            load = [self._load(rig, cell, plan.seconds * REQUESTS_PER_SECOND) for cell in cells]
            servings = {proxy.name: stack.enter_context(rig.serve(proxy, cells, options)) for proxy in plan.proxies}
            for serving in servings.values():
                rig.measure_http2(serving, load)  # To warm up.
            for proxy in plan.turns():
                table.record(proxy.name, rig.measure_http2(servings[proxy.name], load).figures())
        for row in table.rows:
            table.compare(row, ENVOY.name, RATE.key, "times_envoy")
        figure = table.figure(CELLGATE.name, "times_envoy")
        return Outcome([table], [Target("requests/s as a multiple of Envoy's", "at least", self.target, figure)])


HTTP2 = [
    Scenario("http2", _Multiplexed("HTTP/2 to a backend in HTTP/1.1", False, 1.5).run, (CELLGATE, ENVOY), rounds=15),
    Scenario("grpc", _Multiplexed("Unary gRPC", True, 1).run, (CELLGATE, ENVOY), rounds=15),
]
