"""Plain values, which the blocking and the asyncio classes share."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from os import PathLike
from typing import TYPE_CHECKING, TypeAlias

from arma.errors import BadArgumentError

if TYPE_CHECKING:
    from arma._native import _Party

Path: TypeAlias = str | PathLike[str]
Payload: TypeAlias = bytes | bytearray | memoryview

_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
# Before any ledger. A lower number is refused, as it is likely in seconds.
_EARLIEST_NS = 10**17


@dataclass(frozen=True)
class PartyStatus:
    """One party's own word on how far it has come. If it did not answer, `error` says why."""

    id: int
    voting: bool
    first_block: int
    block: int
    transactions: int
    error: str | None


@dataclass(frozen=True)
class Status:
    """The number of the newest config, its parties, and each shard's term."""

    config: int
    faults_tolerated: int
    parties: list[PartyStatus]
    terms: list[int]


@dataclass(frozen=True)
class SessionInfo:
    """One of a key's open sessions. `last` may lag a moment; opening gives the exact one."""

    name: str
    shard: int
    last: int


def status_of(config: int, faults: int, parties: list[_Party], terms: list[int]) -> Status:
    return Status(config, faults, [PartyStatus(*party) for party in parties], terms)


def nanoseconds(time: datetime | int | None) -> int | None:
    if not isinstance(time, datetime):
        return time
    if time.utcoffset() is None:
        raise BadArgumentError(f"{time} has no time zone; give it one, such as timezone.utc")
    since_epoch = (time - _EPOCH) // timedelta(microseconds=1) * 1000
    return min(max(_EARLIEST_NS, since_epoch), 2**63 - 1)
