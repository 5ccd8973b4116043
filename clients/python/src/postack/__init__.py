"""Post requests in your own transaction, and handle each exactly once."""

from postack._binary import migrate
from postack._client import AsyncClient, AsyncReceipt, Client, Receipt
from postack._errors import (
    IdConflict,
    Invalid,
    NotAllowed,
    NotFound,
    NotInstalled,
    PostackError,
    TooEarly,
    TooLarge,
    Unavailable,
    VerdictConflict,
    WaitTimeout,
    Why,
)
from postack._messages import Message, Result
from postack._outcomes import (
    BadPayload,
    GiveUp,
    Outcome,
    RejectAndRollBack,
    Snooze,
    Verdict,
    defer,
    ok,
    rejected,
)
from postack._worker import AsyncWorker, Worker

__all__ = [
    "AsyncClient",
    "AsyncReceipt",
    "AsyncWorker",
    "BadPayload",
    "Client",
    "GiveUp",
    "IdConflict",
    "Invalid",
    "Message",
    "NotAllowed",
    "NotFound",
    "NotInstalled",
    "Outcome",
    "PostackError",
    "Receipt",
    "RejectAndRollBack",
    "Result",
    "Snooze",
    "TooEarly",
    "TooLarge",
    "Unavailable",
    "Verdict",
    "VerdictConflict",
    "WaitTimeout",
    "Why",
    "Worker",
    "defer",
    "migrate",
    "ok",
    "rejected",
]
