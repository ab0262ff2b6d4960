"""Which triggers hold for this process: those of its own file, or else the namespace's."""

import time
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

from ...domain.items.triggers import TriggerSet
from ...domain.times import format_time
from ...domain.values import decode, encode
from ..ports.store import Store
from ..retrying import COMMAND_RETRY_SECONDS, retry_for

REACTIONS = "wakeline.triggers"
"""The subscriber by which triggers follow runs."""

_FRESH = 1.0


class OwnTriggers(NamedTuple):
    """What a process's own `workflow.yaml` says. It may have `statuses:` and no `triggers:`."""

    triggers: TriggerSet
    has_triggers: bool


class TriggerRegistry:
    """Reads and records the namespace's triggers."""

    def __init__(self, store: Store, read_own: Callable[[], OwnTriggers | None]) -> None:
        self._store, self._read_own = store, read_own
        self._recorded: dict[str, str] = {}
        self._read_at = -_FRESH
        self._parsed = ("", TriggerSet())

    @cached_property
    def own(self) -> OwnTriggers | None:
        """Return those of the process's own file, or raise `StatementError`."""
        return self._read_own()

    async def current(self, fresh: bool = True) -> TriggerSet:
        """Return the set to apply. One that need not be `fresh` may be a second old."""
        if self.own and self.own.has_triggers:
            return self.own.triggers
        if fresh or time.monotonic() - self._read_at >= _FRESH:
            self._read_at, self._recorded = await self._read()
        if (text := self._recorded.get("set", "")) != self._parsed[0]:
            self._parsed = (text, TriggerSet.from_json(decode(text)) if text else TriggerSet())
        recorded = self._parsed[1]
        return self.own.triggers if self.own and not recorded.triggers else recorded

    async def publish(self) -> None:
        """Record this process's own triggers, for clients that have none."""
        if self.own is None or (triggers := await self.current()) is not self.own.triggers:
            return
        await retry_for(
            COMMAND_RETRY_SECONDS,
            partial(self._store.catalog.record_triggers, "set", encode(triggers.to_json())),
        )
        if triggers.reacts_to_runs:
            await self.reacting_since()
            return
        await retry_for(
            COMMAND_RETRY_SECONDS, partial(self._store.catalog.record_triggers, "since", None)
        )
        for partition in range(self._store.partitions):
            await retry_for(
                COMMAND_RETRY_SECONDS, partial(self._store.feed.forget, partition, REACTIONS)
            )

    async def reacting_since(self) -> str:
        """Return the time from which triggers react to runs. The first to ask sets it."""
        if "since" not in self._recorded:
            now = format_time(min(map(self._store.now, range(self._store.partitions))))
            await retry_for(
                COMMAND_RETRY_SECONDS,
                partial(self._store.catalog.record_triggers, "since", now, replace=False),
            )
            self._read_at, self._recorded = await self._read()
        return self._recorded.get("since", "")

    async def _read(self) -> tuple[float, dict[str, str]]:
        return time.monotonic(), await retry_for(
            COMMAND_RETRY_SECONDS, self._store.catalog.triggers
        )
