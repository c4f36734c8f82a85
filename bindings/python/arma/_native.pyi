from collections.abc import Iterable, Sequence
from datetime import datetime
from os import PathLike
from typing import Generic, TypeAlias, TypeVar, final

_T_co = TypeVar("_T_co", covariant=True)
_Path: TypeAlias = str | PathLike[str]
_Payload: TypeAlias = bytes | bytearray | memoryview
_Party: TypeAlias = tuple[int, bool, int, int, int, str | None]

__all__ = [
    "VERSION",
    "Block",
    "Connection",
    "Position",
    "Reader",
    "ReadyList",
    "Receipts",
    "Session",
    "Task",
    "Transaction",
    "check_proof",
]

VERSION: str

@final
class Position:
    """A transaction's place in the ledger. Positions compare in ledger order."""

    def __new__(cls, block: int, index: int) -> Position: ...
    @property
    def block(self) -> int:
        """From 1."""
    @property
    def index(self) -> int:
        """Within the block, from 0."""
    def __lt__(self, other: Position, /) -> bool: ...
    def __le__(self, other: Position, /) -> bool: ...
    def __gt__(self, other: Position, /) -> bool: ...
    def __ge__(self, other: Position, /) -> bool: ...

@final
class Transaction:
    """A transaction as the ledger has it, or as a proof shows it."""

    @property
    def payload(self) -> bytes: ...
    @property
    def position(self) -> Position: ...
    @property
    def session(self) -> str | None:
        """The name of its session, if it was sent in one."""
    @property
    def number(self) -> int | None:
        """Its number in its session, from 1."""
    @property
    def signer(self) -> str | None:
        """Its client's key in hex digits, or None on an unsigned network."""
    @property
    def time(self) -> datetime | None:
        """The time of its block."""
    @property
    def time_ns(self) -> int | None: ...

@final
class Block:
    """A verified block, which may have no transactions."""

    @property
    def number(self) -> int: ...
    @property
    def time(self) -> datetime | None:
        """Its agreed time in UTC, or None for a block of release 0.1.0."""
    @property
    def time_ns(self) -> int | None:
        """The same in nanoseconds since the Unix epoch, which rise strictly."""
    @property
    def bookmark(self) -> str:
        """Store it with your state, and resume with `read(after=...)`."""
    def transactions(self) -> list[Transaction]: ...
    def payloads(self) -> list[bytes]:
        """Faster, where the payloads are all that you need."""

def check_proof(proof: str, network_toml: _Path) -> Transaction:
    """Checks a proof against the genesis config in this file. It contacts nobody."""

@final
class ReadyList:
    def fileno(self) -> int: ...
    def take(self) -> list[int]: ...

@final
class Task(Generic[_T_co]):
    def wait(self, timeout: float | None = None) -> _T_co: ...
    def poll(self, ready: ReadyList, token: int) -> tuple[_T_co] | None: ...
    def cancel(self) -> None: ...

@final
class Receipts:
    def __len__(self) -> int: ...
    def numbers(self) -> list[int | None]: ...
    def ordered(self) -> Task[list[Position | None]]: ...

@final
class Session:
    def last(self) -> int: ...
    def send(self, payloads: Iterable[_Payload]) -> Task[Receipts]: ...
    def flush(self) -> Task[object]: ...
    def settle(self) -> Task[object]: ...
    def close(self) -> None: ...
    def end(self) -> Task[object]: ...

@final
class Reader:
    def next(self) -> Task[Block | None]: ...
    def cursor(self) -> int: ...
    def close(self) -> None: ...

@final
class Connection:
    def __new__(
        cls, folder: _Path, key_file: _Path | None, timeout: float | None, memory_bytes: int | None
    ) -> Connection: ...
    def send(self, payloads: Iterable[_Payload]) -> Task[Receipts]: ...
    def flush(self) -> Task[object]: ...
    def settle(self) -> Task[object]: ...
    def close(self) -> None: ...
    def open_session(self, name: str) -> Task[Session]: ...
    def open_reader(
        self,
        place: tuple[int | None, str | None, int | None],
        follow: bool,
        or_oldest: bool,
        prefer: int | None,
        shards: Sequence[int],
    ) -> Task[Reader]: ...
    def status(self, timeout: float) -> Task[tuple[int, int, list[_Party], list[int]]]: ...
    def list_sessions(self, timeout: float) -> Task[list[tuple[str, int, int]]]: ...
    def prove(self, position: Position) -> Task[str]: ...
