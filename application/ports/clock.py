"""The store's clock, as the test harness sees it."""

from typing import Protocol


class AdjustableClock(Protocol):
    """A clock that can be put forward."""

    skew: float
    """How many seconds the clock is ahead of the server's."""
