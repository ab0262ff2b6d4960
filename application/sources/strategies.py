"""What a type of source is. It is one class, made with its settings and a `SourceContext`."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, Protocol

from ...domain.sources.definition import Work
from ...domain.values import Json
from ..patience import backoff

if TYPE_CHECKING:
    from ..engine import Engine


class TriggerStrategy(Protocol):
    """Owns *when* a source has work."""

    async def next_work(self) -> Sequence[Work]:
        """Wait, and return a batch, which may be empty. It is stored before the next call."""


class WorkSource(Protocol):
    """Owns *what* the work is."""

    async def fetch(self) -> Sequence[Work]:
        """Return the work that there is now. What has been seen before is left out afterwards."""


@dataclass(frozen=True)
class SourceContext:
    """What a type of source is told. With `now` and `sleep`, a test can control its clock."""

    name: str
    poll_interval: float = 60.0
    since: datetime = field(default_factory=lambda: datetime.now(UTC))
    """When the source was enabled."""
    cursor: Json = None
    """That of the latest work which was stored."""
    now: Callable[[], datetime] = lambda: datetime.now(UTC)
    sleep: Callable[[float], Awaitable[None]] = asyncio.sleep
    _engine: "Engine | None" = None


SourceType = Callable[[Mapping[str, Any], SourceContext], Any]
"""Raises `ValueError` for bad settings. Its `variables`, if any, are the metadata for prompts."""


class PollingStrategy:
    """Fetches at once, and then after each interval, plus a backoff while fetches fail."""

    backs_off = True

    def __init__(
        self,
        source: WorkSource,
        interval: float,
        sleep: Callable[[float], Awaitable[None]] = asyncio.sleep,
    ) -> None:
        self._source, self._interval, self._sleep = source, interval, sleep
        self._failures: int | None = None

    async def next_work(self) -> Sequence[Work]:
        """Wait, and return what the source has."""
        if self._failures is not None:
            await self._sleep(self._interval + backoff(self._failures))
        self._failures = (self._failures or 0) + 1
        batch = await self._source.fetch()
        self._failures = 0
        return batch
