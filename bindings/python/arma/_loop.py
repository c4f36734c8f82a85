"""Runs native tasks on an asyncio loop, which one descriptor wakes."""

from __future__ import annotations

import asyncio
import itertools
from typing import TypeVar
from weakref import WeakKeyDictionary

from arma._native import ReadyList, Task

T = TypeVar("T")


class _Waiters:
    def __init__(self) -> None:
        self.ready = ReadyList()
        self.futures: dict[int, asyncio.Future[None]] = {}

    def wake(self) -> None:
        for token in self.ready.take():
            future = self.futures.get(token)
            if future is not None and not future.done():
                future.set_result(None)


_waiters: WeakKeyDictionary[asyncio.AbstractEventLoop, _Waiters] = WeakKeyDictionary()
_tokens = itertools.count()


async def run(task: Task[T]) -> T:
    loop = asyncio.get_running_loop()
    waiters = _waiters.get(loop)
    if waiters is None:
        waiters = _waiters[loop] = _Waiters()
        loop.add_reader(waiters.ready.fileno(), waiters.wake)
    token = next(_tokens)
    try:
        while (outcome := task.poll(waiters.ready, token)) is None:
            future = waiters.futures[token] = loop.create_future()
            await future
        return outcome[0]
    finally:
        waiters.futures.pop(token, None)
        task.cancel()
