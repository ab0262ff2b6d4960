"""Runs `every` triggers, reacts to the events of runs, and finishes leftover effects."""

from collections.abc import Awaitable, Callable
from contextlib import aclosing
from functools import partial

import anyio

from ...domain.errors import HistoryError, InputError, MissingHistoryError, StoreError
from ...domain.events import Event
from ...domain.items.gate import Gate
from ...domain.items.operations import EvaluationContext, EvaluationError
from ...domain.items.schema import Row
from ...domain.items.state import ItemsState
from ...domain.items.triggers import Trigger, TriggerSet
from ...domain.times import format_time, parse_time
from ..commands.effects import TriggerEffects
from ..commands.items import ItemCommands
from ..concurrency import task_group
from ..logs import logger
from ..queries.feed import FeedQueries
from ..queries.items import ItemQueries
from ..queries.run_reader import RunReader
from ..retrying import retry_forever
from ..trigger_registry import TRIGGERS_SUBSCRIBER, TriggerRegistry
from .reactions import PastReactions

_INTERVAL_SECONDS = 1.0
_MAX_REMEMBERED_WARNINGS = 1000
# The status of a run before and after each event that triggers react to.
_TRANSITIONS = {
    "run.created": (None, "pending"),
    "run.started": ("pending", "running"),
    "run.paused": ("running", "paused"),
    "run.resumed": ("paused", "running"),
    "run.completed": ("running", "completed"),
    "run.failed": ("running", "failed"),
    "run.cancelled": ("running", "cancelled"),
}

_Job = Callable[[TriggerSet], Awaitable[float | None]]
"""Returns the seconds until it must run again, if that may be sooner than usual."""


class TriggerRunner:
    """Does for triggers what no command does."""

    def __init__(
        self,
        actor: str,
        triggers: TriggerRegistry,
        commands: ItemCommands,
        effects: TriggerEffects,
        items: ItemQueries,
        feed: FeedQueries,
        reader: RunReader,
        past_reactions: PastReactions,
    ) -> None:
        self._actor = actor
        self._triggers = triggers
        self._commands = commands
        self._effects = effects
        self._items = items
        self._feed = feed
        self._reader = reader
        self._past_reactions = past_reactions
        self._logged_warnings: set[str] = set()

    async def run(self) -> None:
        """Run until cancelled."""
        async with task_group() as group:
            group.start_soon(self._repeat, self._tick)
            group.start_soon(self._repeat, self._finish_effects)
            group.start_soon(self._repeat, partial(self._react_to_runs, until_idle=False))

    async def catch_up(self) -> None:
        """Do what is due now, for a worker that is about to call itself idle."""
        triggers = await retry_forever(self._triggers.current)
        await retry_forever(partial(self._react_to_runs, triggers, until_idle=True))
        await retry_forever(self._finish_effects, triggers)

    async def _repeat(self, job: _Job) -> None:
        while True:
            seconds = None
            try:
                seconds = await job(await self._triggers.current(fresh=False))
            except (HistoryError, InputError, MissingHistoryError) as error:
                self._warn([str(error)])
            except StoreError:
                pass  # The worker's other loops report an outage.
            await anyio.sleep(
                _INTERVAL_SECONDS if seconds is None else min(seconds, _INTERVAL_SECONDS)
            )

    async def _tick(self, triggers: TriggerSet) -> float | None:
        if not triggers.on("every"):
            return None
        seconds_to_next = None

        def tick(gate: Gate) -> None:
            nonlocal seconds_to_next
            seconds_to_next = gate.tick()

        outcome = await self._commands.through_gate(triggers, tick, self._actor)
        self._warn(outcome.warnings)
        return seconds_to_next

    async def _finish_effects(self, triggers: TriggerSet) -> None:
        self._past_reactions.free_if_idle()
        if triggers.triggers:
            self._warn(await self._effects.carry_out_leftovers(self._actor))

    async def _react_to_runs(self, triggers: TriggerSet, until_idle: bool) -> None:
        if not triggers.reacts_to_runs:
            return
        since = await self._triggers.reacting_since()
        events = self._feed.subscribe_internally(
            TRIGGERS_SUBSCRIBER, parse_time(since), _TRANSITIONS, until_idle
        )
        async with aclosing(events):
            async for event in events:
                triggers = await self._triggers.current(fresh=False)
                if not triggers.reacts_to_runs:
                    return
                if format_time(event.time) >= since:
                    await retry_forever(self._react_to, event, triggers)

    async def _react_to(self, event: Event, triggers: TriggerSet) -> None:
        old_status, new_status = _TRANSITIONS[event.type]
        candidates = triggers.on("after", "update" if old_status else "create", about_runs=True)
        if not candidates:
            return
        run = await self._items.run_row(event.run, new_status)
        if run is None:
            return
        if new_status == "cancelled":  # A cancel may come in any status.
            history = await self._reader.history(event.run)
            old_status = str(history.until(event.position - 1).state.run.status)
        old = {**run.fields, "status": old_status} if old_status else None
        if not _may_apply(candidates, event, old, run.fields):
            return  # Most events concern no trigger, and need no commit.

        past = self._past_reactions
        is_in_doubt = False

        def react(gate: Gate) -> None:
            nonlocal is_in_doubt
            is_in_doubt = gate.reactions.may_have_forgotten(event.time, past.position)
            if not is_in_doubt and (event.run, event.position) not in past:
                gate.react_to_run(old, run.fields, event.position, run.depth)

        outcome = await self._commands.through_gate(triggers, react, event.actor)
        while is_in_doubt:
            await past.read_on()
            outcome = await self._commands.through_gate(triggers, react, event.actor)
        self._warn(outcome.warnings)

    def _warn(self, warnings: list[str]) -> None:
        """Log each warning once, since a job that cannot be done comes round every second."""
        for warning in warnings:
            if warning in self._logged_warnings:
                continue
            if len(self._logged_warnings) >= _MAX_REMEMBERED_WARNINGS:
                self._logged_warnings.clear()
            self._logged_warnings.add(warning)
            logger().warning(warning)


def _may_apply(triggers: list[Trigger], event: Event, old: Row | None, new: Row) -> bool:
    """Return False only if no trigger's guard holds, as far as can be told without the items."""
    context = EvaluationContext(ItemsState(), event.time, event.actor, old, new)
    try:
        return any(trigger.reads_items or trigger.applies(context) for trigger in triggers)
    except EvaluationError:
        return True  # The gate reports the error.
