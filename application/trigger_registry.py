"""Which triggers apply in this process: those of its own file, or else the namespace's."""

import math
import time
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

from ..domain.items.triggers import TriggerSet
from ..domain.times import format_time
from ..domain.values import decode, encode
from .ports.catalog import Catalog
from .ports.feed import Feed
from .session import StoreSession

TRIGGERS_SUBSCRIBER = "wakeline.triggers"
"""The name under which triggers follow the feed, to react to runs."""

_CACHE_SECONDS = 1.0
# The fields of the namespace's record of its triggers.
_SET = "set"
_SINCE = "since"


class OwnTriggers(NamedTuple):
    """What a process's own `workflow.yaml` says. It may have `statuses:` and no `triggers:`."""

    triggers: TriggerSet
    has_triggers: bool


class TriggerRegistry:
    """Reads and publishes the namespace's triggers."""

    def __init__(
        self,
        session: StoreSession,
        catalog: Catalog,
        feed: Feed,
        read_own: Callable[[], OwnTriggers | None],
    ) -> None:
        self._session = session
        self._catalog = catalog
        self._feed = feed
        self._read_own = read_own
        self._record: dict[str, str] = {}
        self._read_at = -math.inf
        self._published_text = ""
        self._published = TriggerSet()
        self.is_superseded = False
        """Whether a live process has newer triggers, which then apply here too."""

    @cached_property
    def own(self) -> OwnTriggers | None:
        """Return the triggers of the process's own file, or raise `StatementError`."""
        return self._read_own()

    async def current(self, fresh: bool = True) -> TriggerSet:
        """Return the set to apply. Unless it must be `fresh`, it may be a second old."""
        own = None if self.is_superseded else self.own
        if own and own.has_triggers:
            return own.triggers
        if fresh or time.monotonic() - self._read_at >= _CACHE_SECONDS:
            await self._refresh()
        if own and not self._published.triggers:
            return own.triggers
        return self._published

    async def publish(self) -> None:
        """Store this process's own triggers, for the clients that have none."""
        if self.own is None:
            return
        triggers = await self.current()
        if triggers is not self.own.triggers:
            return
        await self._session.write(self._catalog.record_triggers, _SET, encode(triggers.to_json()))
        if triggers.reacts_to_runs:
            await self.reacting_since()
            return
        # Nothing follows the feed for triggers any more, so their cursor must not hold runs back.
        await self._session.write(self._catalog.record_triggers, _SINCE, None)
        for partition in self._session.partitions:
            await self._session.write(self._feed.delete_cursor, partition, TRIGGERS_SUBSCRIBER)

    async def reacting_since(self) -> str:
        """Return the time from which triggers react to runs. The first process to ask sets it."""
        if _SINCE not in self._record:
            now = format_time(min(map(self._session.now, self._session.partitions)))
            await self._session.write(
                lambda: self._catalog.record_triggers(_SINCE, now, replace=False)
            )
            await self._refresh()
        return self._record.get(_SINCE, "")

    async def _refresh(self) -> None:
        asked_at = time.monotonic()
        record = await self._session.read(self._catalog.triggers)
        text = record.get(_SET, "")
        if text != self._published_text:
            self._published = TriggerSet.from_json(decode(text)) if text else TriggerSet()
            self._published_text = text
        self._record = record
        self._read_at = asked_at
