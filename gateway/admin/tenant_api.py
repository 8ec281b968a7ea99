"""The API on a cell's own host: that cell alone, within bounds that keep one tenant from loading the rest."""

import asyncio
from time import monotonic
from urllib.parse import parse_qsl

import orjson

from gateway.admin import cell_list, parameters, record_pages
from gateway.admin.cell_health import CellHealth
from gateway.admin.problems import Problem
from gateway.admin.tenant_limits import CallLimit, CallLimiter
from gateway.admin.whoami import whoami
from gateway.proxy import reserved
from gateway.proxy.cell_state import CellState
from gateway.proxy.request import Request
from gateway.records.queries import Row
from gateway.records.recorder import Recorder
from gateway.refusal import LocalReply, Refusal
from gateway.store.interface import Store, StoreError

# The cell's and each actor's. The two kinds are separate, so that a cell's users cannot lock out its admins.
WHOAMI_LIMITS = CallLimit(100, 200, 64), CallLimit(5, 50, 8)
READ_LIMITS = CallLimit(10, 100, 16), CallLimit(5, 50, 8)
# A second of reading is charged as this many calls, so a cell can keep the store busy for a fifth of the time at most.
CALLS_PER_SECOND_READ = 50
MAX_READING = 4  # Cells at once. Each has one read under way.
MAX_HEAVY = 2  # The same for cells that lately made a slow read. They wait only for each other.
SLOW_SECONDS = 0.1
HEAVY_SECONDS = 60
READ_SECONDS = 5
MAX_REPLY_BYTES = 512 * 1024
MAX_PARAMETERS = 50
MAX_CELLS = 1000  # Whose limits are remembered.

_FIELDS = b"Content-Type: application/json\r\nCache-Control: no-store\r\nX-Content-Type-Options: nosniff\r\n"


class _CellLimiters:
    """One cell's limits on its calls to this API."""

    def __init__(self, now: float) -> None:
        self.whoami = CallLimiter(*WHOAMI_LIMITS, now)
        self.reads = CallLimiter(*READ_LIMITS, now)
        self.whoami_turns = asyncio.Semaphore(2)
        self.read_lock = asyncio.Lock()
        self.heavy_until = 0.0


class TenantApi:
    def __init__(self, store: Store, recorder: Recorder) -> None:
        self._store = store
        self._recorder = recorder
        self._limiters: dict[str, _CellLimiters] = {}  # The longest idle is first.
        self._reading, self._reading_heavily = asyncio.Semaphore(MAX_READING), asyncio.Semaphore(MAX_HEAVY)

    async def answer(self, request: Request) -> LocalReply:
        """For a request that `decide` has authenticated and authorized."""
        try:
            return LocalReply(200, _FIELDS, await self._answer(request))
        except Refusal as refusal:
            return refusal.with_traceback(None)
        except Problem as problem:
            return Refusal(problem.reason, str(problem))
        except StoreError:  # Its text names the store.
            return Refusal("store_unavailable", "The records cannot be read now. Try again shortly.")
        except TimeoutError:
            return Refusal("overloaded", "The records were not read in time. Try again, or ask for a shorter period.")

    async def _answer(self, request: Request) -> bytes:
        state, actor = request.state, request.actor
        assert state is not None and actor is not None
        limiters = self._limiters.pop(state.cell.id, None) or _CellLimiters(monotonic())
        self._limiters[state.cell.id] = limiters
        if len(self._limiters) > MAX_CELLS:
            del self._limiters[next(iter(self._limiters))]
        if request.path == reserved.WHOAMI:
            with limiters.whoami.call(actor.key, monotonic()):
                return orjson.dumps(await whoami(state, actor, self._store, limiters.whoami_turns))
        with limiters.reads.call(actor.key, monotonic()) as charge:
            name, _, cell_id = request.path.removeprefix(reserved.API).decode("latin-1").partition("/")
            if cell_id and cell_id.lower() != state.cell.id:
                raise Refusal("unknown_cell", "There is no such cell.")
            given = parameters.read(name, () if cell_id else _parameters(request.head.target), state.cell.id)
            async with (
                asyncio.timeout(READ_SECONDS),
                limiters.read_lock,
                self._reading_heavily if monotonic() < limiters.heavy_until else self._reading,
            ):
                began = monotonic()
                try:
                    return await self._read_to_fit(state, name, given, is_one=bool(cell_id))
                finally:
                    charge((seconds := monotonic() - began) * CALLS_PER_SECOND_READ)
                    if seconds > SLOW_SECONDS:
                        limiters.heavy_until = monotonic() + HEAVY_SECONDS

    async def _read_to_fit(self, state: CellState, name: str, given: dict[str, str], *, is_one: bool) -> bytes:
        """A page that is too large is read again with fewer rows, so that its cursor skips none."""
        while True:
            page = await self._read(state, name, given)
            body = orjson.dumps({"scoped_to": page["scoped_to"], **page[name][0]} if is_one else page)
            if len(body) <= MAX_REPLY_BYTES or len(page[name]) <= 1:
                return body
            given = given | {"limit": str(max(1, len(page[name]) * MAX_REPLY_BYTES // len(body) * 3 // 4))}

    async def _read(self, state: CellState, name: str, given: parameters.Given) -> Row:
        if name == "usage":
            return await record_pages.usage(self._recorder, given)
        if name == "audit":
            return await record_pages.audit(self._recorder, given, is_for_tenant=True)
        cell, endpoints = state.cell, state.backends.endpoints.values()
        keys_failing = any(provider.keys.source and provider.keys.failures for provider in cell.auth.providers)
        health = CellHealth(len(endpoints), sum(one.is_up for one in endpoints), keys_failing)
        view = cell_list.VisibleCells({cell.id: cell}, {cell.id: health})
        return await cell_list.page(view, parameters.cells(given), self._store, self._recorder)


def _parameters(target: bytes) -> list[tuple[str, str]]:
    try:
        text = target.partition(b"?")[2].decode(errors="replace")
        return parse_qsl(text, keep_blank_values=True, max_num_fields=MAX_PARAMETERS)
    except ValueError:
        raise Refusal("bad_request", f"Send at most {MAX_PARAMETERS} parameters.") from None
