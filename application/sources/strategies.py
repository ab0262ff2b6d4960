"""What a type of source is: one class, constructed with its settings and a `SourceContext`.

It finds work in each of the ways below that it has the methods for. Any type can be fired by hand.
"""

import asyncio
from collections.abc import (
    AsyncGenerator,
    Awaitable,
    Callable,
    Iterable,
    Iterator,
    Mapping,
    Sequence,
)
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, Protocol, runtime_checkable

from ...domain.events import Event
from ...domain.runs.state import FoldedRun
from ...domain.sources.definition import DEFAULT_FETCH_TIMEOUT_SECONDS, Work
from ...domain.values import Json, JsonObject
from ..retrying import EXTERNAL_BACKOFF
from .fetching import fetch_within

HIDDEN_SECRET = "(hidden)"
"""What a stored definition holds in place of a literal secret."""


class TriggerStrategy(Protocol):
    """Decides *when* a source has work."""

    async def next_work(self) -> Sequence[Work]:
        """Wait, and return a batch, which may be empty. It is stored before the next call."""


class WorkSource(Protocol):
    """Decides *what* the work is. It is polled. A worker calls a sync `fetch` in a thread."""

    async def fetch(self) -> Sequence[Work]:
        """Return all the work that there is now. The engine drops what it has seen before."""


@runtime_checkable
class RateLimited(Protocol):
    """A `WorkSource` that may have to wait before a fetch, which its timeout does not count."""

    async def wait_for_rate_limit(self) -> None:
        """Return once a fetch is allowed."""


class PartialBatch(list[Work]):
    """The work that a fetch had found when it failed. It is stored, and then `error` is shown."""

    def __init__(self, work: Iterable[Work], error: Exception) -> None:
        super().__init__(work)
        self.error = error


@runtime_checkable
class WebhookReceiver(Protocol):
    """Takes the deliveries of a webhook."""

    is_signed: bool

    async def is_genuine(self, headers: Mapping[str, str], body: bytes) -> bool:
        """Return whether a delivery has the right signature."""

    def receive(self, headers: Mapping[str, str], body: bytes) -> Work | None:
        """Return a delivery's work, or None if it is to start no run."""


@runtime_checkable
class AgentListener(Protocol):
    """Is told of the lifecycle events of workers and outside agents."""

    def hear(self, happening: JsonObject) -> Work | None:
        """Return any work for an agent's event, which has the keys `event`, `agent` and `id`."""


@runtime_checkable
class Scheduled(Protocol):
    """Fires at times that are known in advance."""

    def upcoming_ticks(self) -> Iterator[datetime]:
        """Yield the times after the current one, in the schedule's own time zone."""


@runtime_checkable
class Periodic(Protocol):
    """A source whose past work can be worked out, and so backfilled."""

    def work_between(self, start: datetime, end: datetime) -> Iterator[Work]:
        """Yield the work of the times from `start` to `end`, both included, with no cursor."""


@dataclass(frozen=True)
class SourceContext:
    """What a type of source is told. With `now` and `sleep`, a test can control its clock."""

    name: str
    poll_interval: float = 60.0
    since: datetime = field(default_factory=lambda: datetime.now(UTC))
    """When the source was enabled."""
    cursor: Json = None
    """The cursor of the latest work that was stored."""
    now: Callable[[], datetime] = lambda: datetime.now(UTC)
    sleep: Callable[[float], Awaitable[None]] = asyncio.sleep


@dataclass(frozen=True, kw_only=True)
class ConnectedSourceContext(SourceContext):
    """The context of a stored source, with what the built-in types need of the store.

    A source that is built only to check its settings gets a plain `SourceContext`.
    """

    read_secret: Callable[[], Awaitable[str | None]]
    subscribe: Callable[[Iterable[str]], AsyncGenerator[Event, None]]
    """Follows the events of some types, from the source's own durable cursor."""
    read_run: Callable[[str], Awaitable[FoldedRun]]


SourceType = Callable[[Mapping[str, Any], SourceContext], Any]
"""Raises `ValueError` for bad settings. What it returns may have `variables`, the metadata that
prompts can use, and `next_time()`, which the list of sources shows."""


class PollingStrategy:
    """Fetches at once, and then after each interval, plus a backoff while fetches fail.

    A fetch that takes longer than `timeout` seconds is cancelled, and fails with `TimeoutError`.
    """

    backs_off = True
    """Tells the runner to add no wait of its own after a failure."""

    def __init__(
        self,
        source: WorkSource,
        interval: float,
        sleep: Callable[[float], Awaitable[None]] = asyncio.sleep,
        *,
        timeout: float = DEFAULT_FETCH_TIMEOUT_SECONDS,
    ) -> None:
        self._source = source
        self._interval = interval
        self._sleep = sleep
        self._timeout = timeout
        self._has_fetched = False
        self._failures = 0

    async def next_work(self) -> Sequence[Work]:
        """Wait, and return what the source has."""
        if self._has_fetched:
            await self._sleep(self._interval + EXTERNAL_BACKOFF.delay(self._failures))
        self._has_fetched = True
        if isinstance(self._source, RateLimited):
            await self._source.wait_for_rate_limit()
        try:
            batch = await fetch_within(self._source.fetch, self._timeout)
        except BaseException:
            self._failures += 1
            raise
        if isinstance(batch, PartialBatch):
            self._failures += 1
        else:
            self._failures = 0
        return batch
