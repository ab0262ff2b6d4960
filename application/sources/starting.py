"""Starts the runs of the work that sources have stored."""

import asyncio
import heapq
from collections.abc import Mapping
from contextlib import suppress

from ...domain.errors import NotFoundError, WakelineError
from ...domain.named_aggregates import Roster
from ...domain.sources import source as events
from ...domain.sources.source import Source, SourceQueued
from ..engine import Engine

_AT_ONCE = 100


async def start_waiting(engine: Engine, source: Source) -> bool:
    """Start the oldest waiting work that there is room for, and tell whether there was any.

    Every process picks from the front of the same queue, so together they never pass `max_active`.
    """
    if not len(source.waiting):
        return False
    rows = await asyncio.gather(*map(engine.reader.summary, source.active))
    ended = [run for run, row in zip(source.active, rows, strict=True) if not row or row.ended_at]
    limit = source.definition.max_active
    room = min(limit - len(source.active) + len(ended), _AT_ONCE) if limit else _AT_ONCE
    oldest = heapq.nsmallest(max(room, 0), source.waiting.values(), key=lambda work: work.position)
    refusals = [await _start(engine, source, work) for work in oldest]

    def intent(roster: Roster[Source]) -> None:
        live = roster[source.id]
        for work, refusal in zip(oldest, refusals, strict=True):
            if work.run in live.waiting:
                freed = [run for run in ended if run in live.active] or None
                roster.record(
                    live, events.SourceStarted, run=work.run, refusal=refusal, ended=freed
                )

    if oldest:
        await engine.sources.decide(intent)
    return bool(oldest)


async def _start(engine: Engine, source: Source, work: SourceQueued) -> str | None:
    """Make sure that a piece of work has its run, or return why a guard refuses it."""
    cause = {"source": source.id, "depth": work.depth, "position": work.position}
    key = f"{source.id}:{work.input['source_id']}"
    try:
        return await engine.start_owed(work.run, work.workflow, work.input, key, cause)
    except NotFoundError:  # An upgrade may have renamed the workflow.
        return await engine.start_owed(work.run, source.definition.workflow, work.input, key, cause)


async def fire_now(
    engine: Engine, name: str, title: str | None, body: str | None, metadata: Mapping[str, str]
) -> str:
    """Give a source one piece of work, start its run if there is room, and return the run's id."""
    run = await engine.sources.fire(name, title, body, metadata)
    with suppress(WakelineError):  # It is stored, so a runner will see to it.
        await start_waiting(engine, await engine.sources.get(name))
    return run
