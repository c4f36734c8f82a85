"""The classes that block. While they wait, other threads run and Ctrl-C works."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime

from arma import _native
from arma._native import Block, Position
from arma._values import Path, Payload, SessionInfo, Status, nanoseconds, status_of
from arma.errors import ClosedError, ForkedError


class Receipt:
    """What becomes of one payload. Dropping it does not withdraw the payload."""

    __slots__ = ("_core",)

    def __init__(self, core: _native.Receipts) -> None:
        self._core = core

    @property
    def number(self) -> int | None:
        """Its number in its session, or None for a plain transaction."""
        return self._core.numbers()[0]

    def ordered(self, timeout: float | None = None) -> Position | None:
        """Waits until it is ordered. A repeat of a plain transaction may have no position.

        After `timeout` seconds it raises the built-in TimeoutError, and can be asked again.
        """
        return self._core.ordered().wait(timeout)[0]


class Receipts:
    """What becomes of a list of payloads."""

    __slots__ = ("_core",)

    def __init__(self, core: _native.Receipts) -> None:
        self._core = core

    def __len__(self) -> int:
        return len(self._core)

    @property
    def numbers(self) -> list[int | None]:
        """Each payload's `Receipt.number`."""
        return self._core.numbers()

    def ordered(self, timeout: float | None = None) -> list[Position | None]:
        """Like `Receipt.ordered`, for all of them. It raises the first failure."""
        return self._core.ordered().wait(timeout)


class _Outlet:
    _core: _native.Connection | _native.Session

    def send(self, payload: Payload) -> Receipt:
        """Sends one payload. It waits only while the client's memory is full."""
        return Receipt(self._core.send((payload,)).wait())

    def send_all(self, payloads: Iterable[Payload]) -> Receipts:
        """Sends each in turn, which is much faster. An error's `sent` says how far it came."""
        return Receipts(self._core.send(payloads).wait())

    def flush(self, timeout: float | None = None) -> None:
        """Waits until all that was sent is ordered or has failed.

        A session that has failed raises each time. A client raises each failure only once.
        """
        self._core.flush().wait(timeout)

    def close(self, *, flush: bool = True) -> None:
        """Waits for all that was sent, raises a failure that is news, and lets go."""
        try:
            if flush:
                with suppress(ClosedError, ForkedError):
                    self._core.settle().wait()
        finally:
            self._core.close()

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        self.close(flush=kind is None)


class Session(_Outlet):
    """A named flow of payloads, numbered from 1. The ledger has them in that order, each once.

    After any error but RefusedError, open it again to learn how far it got. Closing leaves it open
    in the network.
    """

    _core: _native.Session

    def __init__(self, core: _native.Session) -> None:
        self._core = core

    def __enter__(self) -> Session:
        return self

    @property
    def last(self) -> int:
        """The number of its last payload, or 0. Right after opening, the ledger has just those."""
        return self._core.last()

    def end(self) -> None:
        """Waits for all that was sent, and ends it in the network. Its name then starts at 1."""
        self._core.end().wait()


class Reader:
    """The ledger's blocks in order, each verified. It ends after an error."""

    def __init__(self, core: _native.Reader) -> None:
        self._core = core

    def __enter__(self) -> Reader:
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        self.close()

    def __iter__(self) -> Reader:
        return self

    def __next__(self) -> Block:
        block = self.next()
        if block is None:
            raise StopIteration
        return block

    @property
    def cursor(self) -> int:
        """The next block that it will give."""
        return self._core.cursor()

    def next(self, timeout: float | None = None) -> Block | None:
        """The next block, or None at the end. After `timeout` seconds it raises TimeoutError."""
        return self._core.next().wait(timeout)

    def close(self) -> None:
        self._core.close()


class Client(_Outlet):
    """One key's client of one network. Threads may share it, but a forked child may not use it.

    `folder` is a client's folder, as `arma init` writes it. Payloads fail after `timeout` seconds
    without progress; None waits out any outage. Sending waits while `memory_bytes` (24 MiB) are
    under way. Its own `send` is for plain transactions, which may be ordered in any order.
    """

    _core: _native.Connection

    def __init__(
        self,
        folder: Path,
        *,
        key_file: Path | None = None,
        timeout: float | None = 30.0,
        memory_bytes: int | None = None,
    ) -> None:
        self._core = _native.Connection(folder, key_file, timeout, memory_bytes)

    def __enter__(self) -> Client:
        return self

    def session(self, name: str) -> Session:
        """Opens the session of this name, or makes it. That fences its earlier holder."""
        return Session(self._core.open_session(name).wait())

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
    ) -> Reader:
        """Reads from block `start`, `after` a bookmark, `since` a time, or from the first block.

        An int for `since` is in nanoseconds. With `follow` it goes on with new blocks. With
        `or_oldest` it starts later if the first block is gone. `prefer` is the party to start with.
        With `shards` it takes only their transactions.
        """
        place = (start, after, nanoseconds(since))
        task = self._core.open_reader(place, follow, or_oldest, prefer, list(shards))
        return Reader(task.wait())

    def status(self, timeout: float = 2.0) -> Status:
        """Asks all parties, and waits at most `timeout` seconds for those that keep silent."""
        return status_of(*self._core.status(timeout).wait())

    def list_sessions(self, timeout: float = 10.0) -> list[SessionInfo]:
        """The key's open sessions, by name. It fences nobody."""
        return [SessionInfo(*session) for session in self._core.list_sessions(timeout).wait()]

    def prove(self, position: Position) -> str:
        """One line of text, which `check_proof` and `arma prove --check` take."""
        return self._core.prove(position).wait()
