"""What is known of one request. Each step of the pipeline notes here what it found."""

import os
import re
from collections.abc import Iterator
from time import monotonic
from typing import Final

from gateway.auth.actor import Actor
from gateway.cells.cell import Cell
from gateway.cells.edges.edge import EdgeRequest
from gateway.cells.steps import Filter
from gateway.http.client import Client
from gateway.http.request import RequestHead
from gateway.policy.routes import Rules
from gateway.proxy.cell_state import CellState

NO_ROUTE: Final = Rules(0)  # Until one has been matched.
_is_plain: Final = re.compile(rb"[A-Za-z0-9._:=-]{1,128}").fullmatch


def _random_ids() -> Iterator[bytes]:
    # A counter would tell each tenant how much traffic the others have.
    while True:
        yield from os.urandom(16 * 256).hex(" ", 16).encode().split()


_ids: Final = _random_ids()


class Request:
    def __init__(self, head: RequestHead, client: Client) -> None:
        self.head = head
        self.client = client
        given = head.request_id
        self.id = given if given is not None and client.is_trusted and _is_plain(given) else next(_ids)
        self.started = monotonic()
        self.edge: EdgeRequest | None = None
        self.cell: Cell | None = None  # The version that decided, which a reload does not replace.
        self.state: CellState | None = None
        self.filters: tuple[Filter, ...] = ()
        self.has_turn = False  # The pacer has let it through, or will have when it next runs.
        self.path = head.path  # With the cell's prefix taken off.
        self.rules = NO_ROUTE
        self.actor: Actor | None = None
        self.status = 0  # Until a reply has begun.
        self.grpc_status = -1  # Until a gRPC call has one.
        self.reason: str | None = None
        self.bytes_in = 0
        self.bytes_out = 0
