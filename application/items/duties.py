"""What every `serve` and `worker` does for triggers: ticks, reactions to runs, leftover effects."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import aclosing, suppress
from functools import partial

import anyio

from ...domain.errors import HistoryError, InputError, StoreError
from ...domain.events import Event
from ...domain.items.gate import Gate
from ...domain.items.item import EffectRequested
from ...domain.items.operations import EvaluationContext, EvaluationError
from ...domain.items.schema import ITEMS
from ...domain.items.state import ItemsState
from ...domain.items.triggers import TriggerSet
from ...domain.times import format_time
from ..audit.subscribing import subscribe
from ..engine import Engine
from ..logs import logger
from ..retrying import retry_forever
from .effects import carry_out, claim_own
from .rulebook import REACTIONS
from .runs import run_row
from .statements import through_gate

_PAUSE = 1.0
_TRANSITIONS = {
    "run.created": (None, "pending"),
    "run.started": ("pending", "running"),
    "run.paused": ("running", "paused"),
    "run.resumed": ("paused", "running"),
    "run.completed": ("running", "completed"),
    "run.failed": ("running", "failed"),
    "run.cancelled": ("running", "cancelled"),
}


class TriggerRunner:
    """Any number of processes may do these at once: the items' stream decides who was first."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._warned: set[str] = set()

    async def keep(self) -> None:
        """Do them until cancelled."""
        async with anyio.create_task_group() as group:
            for duty in (self._tick, self._finish_effects, partial(self._react, until_idle=False)):
                group.start_soon(self._repeat, duty)

    async def catch_up(self) -> None:
        """Do what is due now, for a worker that is about to call itself idle."""
        triggers = await retry_forever(self._engine.rulebook.current)
        await retry_forever(partial(self._react, triggers, until_idle=True))
        await retry_forever(partial(self._finish_effects, triggers))

    async def _repeat(self, duty: Callable[[TriggerSet], Awaitable[float | None]]) -> None:
        while True:
            pause = None
            try:
                pause = await duty(await self._engine.rulebook.current(fresh=False))
            except (HistoryError, InputError) as error:
                self._warn([str(error)])
            except StoreError:
                pass
            await asyncio.sleep(_PAUSE if pause is None else min(pause, _PAUSE))

    async def _tick(self, triggers: TriggerSet) -> float | None:
        """Run the `every` triggers that are due, and return the seconds until the next."""
        waits: list[float] = []

        def tick(gate: Gate, board: ItemsState) -> None:
            waits.clear()
            for trigger in triggers.on("every"):
                began = board.ledger.ticks.get(trigger.digest)
                if began is None or began + trigger.interval <= board.now:
                    gate.tick(trigger)
                    began = board.now
                waits.append((began + trigger.interval - board.now).total_seconds())

        if triggers.on("every"):
            self._warn((await through_gate(self._engine, triggers, tick)).warnings)
        return min(waits, default=None)

    async def _finish_effects(self, triggers: TriggerSet) -> None:
        def claim(board: ItemsState) -> list[EffectRequested]:
            return claim_own(self._engine, board, sorted(board.ledger.effects))

        if triggers.triggers:
            effects = await self._engine.decide_on(ITEMS, ItemsState, claim)
            self._warn(await carry_out(self._engine, effects))

    async def _react(self, triggers: TriggerSet, until_idle: bool) -> None:
        if not triggers.reacts_to_runs:
            return
        engine = self._engine
        since = await engine.rulebook.reacting_since()
        async with aclosing(
            subscribe(engine, REACTIONS, frozenset(_TRANSITIONS), until_idle)
        ) as events:
            async for event in events:
                if not (triggers := await engine.rulebook.current(fresh=False)).reacts_to_runs:
                    return
                if format_time(event.time) >= since:
                    await retry_forever(partial(self._react_to, event, triggers))

    async def _react_to(self, event: Event, triggers: TriggerSet) -> None:
        was, status = _TRANSITIONS[event.type]
        candidates = triggers.on("after", "update" if was else "create", True)
        if not candidates or not (found := await run_row(self._engine, event.run, status)):
            return
        if status == "cancelled":
            history = await self._engine.reader.history(event.run)
            was = str(history.until(event.position - 1).state.run.status)
        new, depth = found
        old = {**new, "status": was} if was else None
        with suppress(EvaluationError):  # Most events concern no trigger, and need no commit.
            world = EvaluationContext(ItemsState(), event.time, event.actor, old, new)
            if not any(one.reads_items or one.applies(world) for one in candidates):
                return
        engine = self._engine.acting_as(event.actor)
        outcome = await through_gate(
            engine, triggers, lambda gate, _: gate.react_to_run(old, new, event.position, depth)
        )
        self._warn(outcome.warnings)

    def _warn(self, warnings: list[str]) -> None:
        """Log each warning once, since a duty that cannot be done comes round every second."""
        for warning in warnings:
            if warning not in self._warned:
                self._warned = (self._warned if len(self._warned) < 1000 else set()) | {warning}
                logger().warning(warning)
