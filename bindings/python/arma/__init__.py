"""Submits transactions to an Arma network, and reads its verified ledger.

The classes here block. `arma.aio` has the same ones for asyncio.
"""

from arma._blocking import Client, Reader, Receipt, Receipts, Session
from arma._native import VERSION, Block, Position, Transaction, check_proof
from arma._values import PartyStatus, SessionInfo, Status
from arma.errors import (
    BadArgumentError,
    ClosedError,
    DivergedError,
    Error,
    FalseProofError,
    FencedError,
    FileError,
    ForkedError,
    GoneError,
    InternalError,
    NoSessionsError,
    NotFoundError,
    OversizedError,
    RefusedError,
    RejectedError,
    ResourceError,
    SessionEndedError,
    TimedOutError,
    TooManySessionsError,
    UnreadableError,
)

__version__ = VERSION

__all__ = [
    "BadArgumentError",
    "Block",
    "Client",
    "ClosedError",
    "DivergedError",
    "Error",
    "FalseProofError",
    "FencedError",
    "FileError",
    "ForkedError",
    "GoneError",
    "InternalError",
    "NoSessionsError",
    "NotFoundError",
    "OversizedError",
    "PartyStatus",
    "Position",
    "Reader",
    "Receipt",
    "Receipts",
    "RefusedError",
    "RejectedError",
    "ResourceError",
    "Session",
    "SessionEndedError",
    "SessionInfo",
    "Status",
    "TimedOutError",
    "TooManySessionsError",
    "Transaction",
    "UnreadableError",
    "check_proof",
]
