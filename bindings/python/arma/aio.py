"""The classes of `arma`, for asyncio. Each does what its blocking namesake does.

For a time limit use `asyncio.wait_for`. A cancelled wait loses no receipt and no block.
"""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Generator, Iterable
from contextlib import suppress
from datetime import datetime
from typing import Any, Generic, TypeVar

from arma import _native
from arma._loop import run
from arma._native import Block, Position
from arma._values import Path, Payload, SessionInfo, Status, nanoseconds, status_of
from arma.errors import ClosedError, ForkedError

__all__ = ["Client", "Reader", "Receipt", "Receipts", "Session"]

_Opened = TypeVar("_Opened", "Session", "Reader")


class Receipt:
    """See `arma.Receipt`."""

    __slots__ = ("_core",)

    def __init__(self, core: _native.Receipts) -> None:
        self._core = core

    @property
    def number(self) -> int | None:
        return self._core.numbers()[0]

    async def ordered(self) -> Position | None:
        return (await run(self._core.ordered()))[0]


class Receipts:
    """See `arma.Receipts`."""

    __slots__ = ("_core",)

    def __init__(self, core: _native.Receipts) -> None:
        self._core = core

    def __len__(self) -> int:
        return len(self._core)

    @property
    def numbers(self) -> list[int | None]:
        return self._core.numbers()

    async def ordered(self) -> list[Position | None]:
        return await run(self._core.ordered())


class _Outlet:
    _core: _native.Connection | _native.Session

    def __init__(self) -> None:
        # While memory is full, a later task must not overtake an earlier one.
        self._turn = asyncio.Lock()

    async def send(self, payload: Payload) -> Receipt:
        """If it is cancelled, the payload was not sent."""
        return Receipt(await self._send((payload,)))

    async def send_all(self, payloads: Iterable[Payload]) -> Receipts:
        """If it is cancelled, some at the start may have been sent. `Session.last` counts them."""
        return Receipts(await self._send(payloads))

    async def flush(self) -> None:
        await run(self._core.flush())

    async def close(self, *, flush: bool = True) -> None:
        try:
            if flush:
                with suppress(ClosedError, ForkedError):
                    await run(self._core.settle())
        finally:
            self._core.close()

    async def __aexit__(self, kind: object, error: object, traceback: object) -> None:
        await self.close(flush=kind is None)

    async def _send(self, payloads: Iterable[Payload]) -> _native.Receipts:
        task = self._core.send(payloads)
        async with self._turn:
            return await run(task)


class Session(_Outlet):
    """See `arma.Session`."""

    _core: _native.Session

    def __init__(self, core: _native.Session) -> None:
        super().__init__()
        self._core = core

    async def __aenter__(self) -> Session:
        return self

    @property
    def last(self) -> int:
        return self._core.last()

    async def end(self) -> None:
        await run(self._core.end())


class Reader:
    """See `arma.Reader`."""

    def __init__(self, core: _native.Reader) -> None:
        self._core = core
        # A reader wakes one waiter.
        self._turn = asyncio.Lock()

    async def __aenter__(self) -> Reader:
        return self

    async def __aexit__(self, kind: object, error: object, traceback: object) -> None:
        await self.close()

    def __aiter__(self) -> Reader:
        return self

    async def __anext__(self) -> Block:
        block = await self.next()
        if block is None:
            raise StopAsyncIteration
        return block

    @property
    def cursor(self) -> int:
        return self._core.cursor()

    async def next(self) -> Block | None:
        async with self._turn:
            return await run(self._core.next())

    async def close(self) -> None:
        self._core.close()


class _Opening(Generic[_Opened]):
    """Await it, or give it to `async with`."""

    def __init__(self, start: Callable[[], Awaitable[_Opened]]) -> None:
        self._start: Callable[[], Awaitable[_Opened]] = start

    def __await__(self) -> Generator[Any, None, _Opened]:
        return self._start().__await__()

    async def __aenter__(self) -> _Opened:
        self._opened: _Opened = await self
        return self._opened

    async def __aexit__(self, kind: object, error: object, traceback: object) -> None:
        await self._opened.__aexit__(kind, error, traceback)


class Client(_Outlet):
    """See `arma.Client`."""

    _core: _native.Connection

    def __init__(
        self,
        folder: Path,
        *,
        key_file: Path | None = None,
        timeout: float | None = 30.0,
        memory_bytes: int | None = None,
    ) -> None:
        super().__init__()
        self._core = _native.Connection(folder, key_file, timeout, memory_bytes)

    async def __aenter__(self) -> Client:
        return self

    def session(self, name: str) -> _Opening[Session]:
        async def start() -> Session:
            return Session(await run(self._core.open_session(name)))

        return _Opening(start)

    def read(
        self,
        *,
        start: int | None = None,
        after: str | None = None,
        since: datetime | int | None = None,
        follow: bool = False,
        or_oldest: bool = False,
        prefer: int | None = None,
        shards: Iterable[int] = (),
    ) -> _Opening[Reader]:
        place = (start, after, nanoseconds(since))
        task = self._core.open_reader(place, follow, or_oldest, prefer, list(shards))

        async def begin() -> Reader:
            return Reader(await run(task))

        return _Opening(begin)

    async def status(self, timeout: float = 2.0) -> Status:
        return status_of(*await run(self._core.status(timeout)))

    async def list_sessions(self, timeout: float = 10.0) -> list[SessionInfo]:
        sessions = await run(self._core.list_sessions(timeout))
        return [SessionInfo(*session) for session in sessions]

    async def prove(self, position: Position) -> str:
        return await run(self._core.prove(position))
