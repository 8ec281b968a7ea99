"""Split a holder's call among the partitions, and join their answers."""

from collections import defaultdict
from math import inf
from time import monotonic

import orjson

from gateway.store import interface
from gateway.store.interface import FORMAT, Ask, Call, CallResult, Grant
from gateway.store.redis_client import RedisClient, script

POLL_SECONDS = 0.15  # A partition with no ask still has the holder's heartbeat, and news of shortages, this often.

_LIFETIMES = interface.HOLDER_MS, interface.MEMO_MS, interface.SLOTS_MS, interface.WANTED_MS
_CONSTANTS = (FORMAT, *_LIFETIMES, interface.MAX_WANTED, interface.MAX_AMOUNT)


class Settler:
    def __init__(self, client: RedisClient) -> None:
        self._client = client
        self._answered: dict[str, dict[str, int]] = defaultdict(dict)  # The last number, by holder and partition.
        self._polled_at: dict[str, float] = {}

    async def settle(self, call: Call) -> CallResult:
        """Each partition takes its part once, so a call that only some of them answered is safe to send again."""
        layout, holder, now = await self._client.layout(), call.holder, monotonic()
        is_poll = call.is_last or not call.asks or now - self._polled_at.get(holder, -inf) >= POLL_SECONDS
        parts: dict[str, list[Ask]] = {prefix: [] for prefix in layout.prefixes if is_poll}
        prefixes = [layout.prefix_of(ask.key) for ask in call.asks]
        for prefix, ask in zip(prefixes, call.asks, strict=True):
            parts.setdefault(prefix, []).append(ask)
        is_connected = all([await self._client.pool.is_connected(one) for one in set(map(layout.address_of, parts))])
        has_reconnected = call.previous > 0 and not is_connected
        call = call._replace(is_restoring=call.is_restoring or has_reconnected)
        answered, scripts = self._answered[holder], []
        for prefix, asks in parts.items():
            keys = ["format", "holders", "wanted", f"memo:{holder}", *(f"lease:{ask.key}" for ask in asks)]
            part = call._replace(asks=asks, previous=min(call.previous, answered.get(prefix, 0)))
            scripts.append(script("settle.lua", prefix, keys, part, _CONSTANTS))
        replies = await self._client.each(scripts)
        answered.update(dict.fromkeys(parts, call.number))
        if call.is_last:
            del self._answered[holder]
            self._polled_at.pop(holder, None)
        elif is_poll:
            self._polled_at[holder] = now
        times, holders, lapsed, granted, wanted, gone_back, silent = zip(*replies, strict=True)
        grants = {prefix: iter(orjson.loads(text)) for prefix, text in zip(parts, granted, strict=True)}
        return CallResult(
            times[0],
            max(holders),
            any(lapsed),
            [Grant(*next(grants[prefix])) for prefix in prefixes],
            [key for some in wanted for key in some],
            any(gone_back),
            dict(zip(parts, silent, strict=True)).get(layout.prefixes[0], []),
            has_reconnected,
        )
