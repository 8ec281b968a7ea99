"""Make room when descriptors or connections run out. Whoever has the most gives way."""

from collections import Counter
from time import monotonic

from gateway.admission.limiter import overloaded
from gateway.proxy.cell_table import CellTable
from gateway.proxy.exchange import Exchanges

_PART = 20  # One in so many of the candidates goes at once, since finding them is the costly part.


def close_idle_backends(cells: CellTable) -> bool:
    """The longest idle. Returns whether there was any."""
    every = [one for state in cells.states.values() for one in state.backends.endpoints.values()]
    endpoints, now = [one for one in every if one.idle], monotonic()
    shared = [one for endpoint in every for one in endpoint.shared if one.is_idle_since(now)]
    for connection in shared[: 1 + len(shared) // _PART]:
        connection.retire()
    endpoints.sort(key=lambda one: one.idle[0].idle_since)
    for endpoint in endpoints[: 1 + len(endpoints) // _PART]:
        endpoint.close_idle(endpoint.idle[len(endpoint.idle) // _PART].idle_since + 1e-6)
    return bool(endpoints or shared)


def shed_largest_cell(exchanges: Exchanges, *, may_cut: bool) -> bool:
    """Refuse its latest waiting requests, or else cut streams on seats that it borrowed. Returns whether any went."""
    sizes = Counter(one.request.state for one in exchanges.open if one.request.state is not None)
    if not sizes or len(exchanges.cells.index.cells) < 2:
        return False
    state, now = max(sizes, key=sizes.__getitem__), monotonic()
    own = sorted(
        (one for one in exchanges.open if one.request.state is state), key=lambda one: now - one.request.started
    )
    victims = [one for one in own if not one.is_admitted] if 4 * len(own) > len(exchanges.open) else []
    if not victims and may_cut and (borrowed := state.limiter.streams.borrowed()):
        victims = [one for one in own if one in exchanges.streams][:borrowed]
    for exchange in victims[: 1 + len(victims) // _PART]:
        if exchange in exchanges.open:
            refusal = overloaded()
            refusal.ends_connection = True
            exchange.refuse(refusal)
    return bool(victims)
