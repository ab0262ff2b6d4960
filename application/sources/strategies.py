"""What a type of source is. It is one class, made with its settings and a `SourceContext`.

It finds work in each of these ways that it has the methods for. Any type can be fired by hand.
"""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

from ...domain.sources.definition import Work
from ...domain.values import Json, JsonObject
from ..retrying import EXTERNAL_BACKOFF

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


@runtime_checkable
class Receiver(Protocol):
    """Takes the deliveries of a webhook."""

    is_signed: bool

    async def is_genuine(self, headers: Mapping[str, str], body: bytes) -> bool:
        """Tell whether a delivery has the right signature."""

    def receive(self, headers: Mapping[str, str], body: bytes) -> Work:
        """Return a delivery's work."""


@runtime_checkable
class Listener(Protocol):
    """Is told what happens to agents."""

    def hear(self, happening: JsonObject) -> Work | None:
        """Return the work that a happening makes, if any."""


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
"""Raises `ValueError` for bad settings. Its `variables`, if any, are the metadata for prompts,
and its `next_time()`, if any, is shown in the list of sources."""


class PollingStrategy:
    """Fetches at once, and then after each interval, plus a backoff while fetches fail."""

    backs_off = True
    """The runner adds no pause of its own after a failure."""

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
            await self._sleep(self._interval + EXTERNAL_BACKOFF.delay(self._failures))
        self._failures = (self._failures or 0) + 1
        batch = await self._source.fetch()
        self._failures = 0
        return batch
