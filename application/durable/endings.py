"""The ways in which a durable function's execution ends."""

import asyncio
from enum import Enum, auto

from ...projections.divergence import Divergence
from .calls import Restart


class Leaving(Enum):
    """The endings that carry nothing."""

    FINISHED = auto()
    """The function has returned or raised, and that is its outcome."""
    UNLOADED = auto()
    UNWOUND = auto()
    """The function has let the run's cancellation through."""


Ending = Leaving | Divergence | Restart


def ending_of(raised: BaseException | None, was_cancelled: bool) -> Ending:
    """Return the ending of a function that has returned, or has raised something."""
    # A task group wraps what its block raises.
    while isinstance(raised, BaseExceptionGroup) and len(raised.exceptions) == 1:
        raised = raised.exceptions[0]
    if isinstance(raised, Restart):
        return raised
    if was_cancelled and isinstance(raised, asyncio.CancelledError):
        return Leaving.UNWOUND
    return Leaving.FINISHED
