"""One scenario a file. To add one, define a Scenario and list it here."""

from loadtest.bench.scenarios.connections import CONNECTIONS
from loadtest.bench.scenarios.features import FEATURES
from loadtest.bench.scenarios.flood import FLOOD
from loadtest.bench.scenarios.http2 import HTTP2
from loadtest.bench.scenarios.scale import SCALE
from loadtest.bench.scenarios.shapes import SHAPES
from loadtest.bench.scenarios.standard import STANDARD

SCENARIOS = {scenario.name: scenario for scenario in (STANDARD, *SHAPES, *HTTP2, FEATURES, CONNECTIONS, FLOOD, SCALE)}
