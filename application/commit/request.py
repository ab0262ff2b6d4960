"""A caller's request for a decision on a stream."""

import asyncio
import math
import time
from collections.abc import Callable
from typing import Any

from ..retrying import COMMAND_RETRY_SECONDS
from .unit_of_work import UnitOfWork


class Request:
    """A decision, which may be made many times, and the future of its one stored outcome."""

    __slots__ = ("actor", "creates", "deadline", "decision", "error", "future", "value")

    def __init__(
        self, decision: Callable[[UnitOfWork], Any], actor: str, creates: bool, forever: bool
    ) -> None:
        self.decision = decision
        self.actor = actor
        self.creates = creates
        self.deadline = math.inf if forever else time.monotonic() + COMMAND_RETRY_SECONDS
        """When the request stops waiting for a store that is unavailable."""
        self.future: asyncio.Future[Any] = asyncio.get_running_loop().create_future()
        self.value: Any = None
        self.error: Exception | None = None

    def finish(self, error: Exception | None = None) -> None:
        """Give the caller `error` or else the decision's outcome, unless it has stopped waiting."""
        if self.future.done():
            return
        error = error or self.error
        if error:
            self.future.set_exception(error)
        else:
            self.future.set_result(self.value)
