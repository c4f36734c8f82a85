"""Why a call failed. Each class has the name of one of the C library's codes."""


class Error(Exception):
    """The base of all errors of this package."""

    def __init__(self, text: str, sent: int = 0) -> None:
        super().__init__(text)
        self.sent = sent
        """For `send_all`: how many payloads were sent before the one that failed."""


class BadArgumentError(Error, ValueError):
    """An argument is malformed or out of range."""


class ClosedError(Error):
    """The client, session or reader is closed."""


class ForkedError(Error):
    """The object belongs to the process that this one was forked from."""


class FileError(Error):
    """A folder or file is missing or damaged."""


class RejectedError(Error):
    """The network does not list the client's key, or turns it away."""


class RefusedError(Error):
    """One payload will never be ordered. It has no number, and the others go on."""


class OversizedError(RefusedError):
    """One payload is too large."""


class TimedOutError(Error):
    """The network made no progress for the client's timeout. What was sent may yet be ordered."""


class FencedError(Error):
    """Another holder has opened the session since."""


class SessionEndedError(Error):
    """A change of config has ended the session. Open it again to learn how far it got."""


class NoSessionsError(Error):
    """The network takes no sessions, or not yet."""


class TooManySessionsError(Error):
    """The key has as many sessions as it may."""


class UnreadableError(Error):
    """No party could serve a block."""


class GoneError(Error):
    """The ledger has a size limit, and has dropped the block."""


class DivergedError(Error):
    """The network was recovered from an earlier state, and has lost a block that was read."""


class NotFoundError(Error):
    """The ledger has no transaction at the position."""


class FalseProofError(Error):
    """The proof does not hold."""


class ResourceError(Error):
    """The operating system refused a socket or a thread."""


class InternalError(Error):
    """A bug in the library."""
