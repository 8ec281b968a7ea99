"""Work that is too slow for the event loop, done in small batches, or in a thread while its requests wait."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable
from concurrent.futures import Executor
from itertools import islice
from typing import Generic, TypeVar

from gateway.refusal import Refusal
from gateway.waiting import Wait, WaitQueue

T = TypeVar("T")

PATIENCE = 5


async def in_batches(items: Iterable[T], size: int) -> AsyncIterator[list[T]]:
    """With a turn of the loop between two, when no item is held here. The last may be empty."""
    rest = iter(items)
    while len(batch := list(islice(rest, size))) == size:
        yield batch
        await asyncio.sleep(0)
    yield batch


def busy() -> Refusal:
    return Refusal("overloaded", "Too many of this service's requests are waiting to be checked. Try again shortly.")


class Offload(Generic[T]):
    """One cell's jobs. It runs one at a time, so cells that share the threads take turns."""

    def __init__(self, threads: Executor, max_jobs: int) -> None:
        self._threads = threads
        self._max_jobs = max_jobs
        self._jobs: dict[object, tuple[Callable[[], T], WaitQueue, object]] = {}  # The first is running.
        self._done: tuple[object, asyncio.Future[T]] | None = None  # While its waiters are woken.

    def has(self, key: object) -> bool:
        return key in self._jobs or (self._done is not None and self._done[0] == key)

    def result(self, key: object, job: Callable[[], T], caller: object = None) -> T:
        """Raises Wait until the job has run, and Refusal if too many wait. Requests with one key share one job.

        Callers take turns, so one with many jobs delays another by only one of them.
        """
        if self._done is not None and self._done[0] == key:
            return self._done[1].result()
        if key not in self._jobs:
            if len(self._jobs) >= self._max_jobs:
                raise busy()
            self._jobs[key] = job, WaitQueue(), caller
            if len(self._jobs) == 1:
                self._start(key)
        raise Wait(self._jobs[key][1], PATIENCE, busy())

    def _start(self, key: object) -> None:
        future = asyncio.get_running_loop().run_in_executor(self._threads, self._jobs[key][0])
        future.add_done_callback(lambda done: self._finish(key, done))

    def _finish(self, key: object, done: asyncio.Future[T]) -> None:
        _, queue, caller = self._jobs.pop(key)
        if caller is not None:
            for own in [other for other, job in self._jobs.items() if job[2] == caller]:
                self._jobs[own] = self._jobs.pop(own)
        while self._jobs:
            if self._jobs[following := next(iter(self._jobs))][1]:
                self._start(following)
                break
            del self._jobs[following]  # Nobody waits for it any more.
        self._done = key, done
        try:
            queue.wake_all()
        finally:
            self._done = None
