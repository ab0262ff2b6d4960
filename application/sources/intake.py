"""Decides what becomes of the work that a source has found: queued, skipped, or seen before."""

import asyncio
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

from ...domain.errors import InputError
from ...domain.named_aggregates import Roster
from ...domain.sources import source as events
from ...domain.sources.definition import MAX_DEPTH, SourceDefinition, Work, input_of, run_id_of
from ...domain.sources.source import ENABLED, Source
from ...domain.values import JsonObject, as_json, escape_surrogates
from ..retrying import COMMAND_RETRY_SECONDS, retry_for

if TYPE_CHECKING:
    from ..engine import Engine

_COPIES_OF_A_BODY = 3  # An input has it as text, as a payload and in the prompt.


async def intake_of(
    engine: "Engine", source: Source, batch: Sequence[Work]
) -> Callable[[Roster[Source]], bool]:
    """Return the intent that stores a batch, and tells whether the source was enabled."""
    name, limit = source.id, _COPIES_OF_A_BODY * engine.max_payload
    inputs = [_input_or_fault(name, source.definition, work, limit) for work in batch]
    runs = [run_id_of(name, escape_surrogates(str(work.source_id))) for work in batch]
    done = await asyncio.gather(*(_has_run(engine, run) for run in runs))

    def intent(roster: Roster[Source]) -> bool:
        live = roster[name]
        if live.status != ENABLED:
            return False
        for work, values, run, is_done in zip(batch, inputs, runs, done, strict=True):
            if is_done and work.is_last:
                _skip(roster, live, work, "it has fired before. Give a new time a new name.")
            elif isinstance(values, str):
                _skip(roster, live, work, values)
            elif not is_done and run not in live.waiting and run != live.last_run:
                start = {"run": run, "workflow": live.definition.workflow, "input": values}
                place = {"depth": work.depth or None, "cursor": as_json(work.cursor)}
                roster.record(live, events.SourceQueued, **start, **place)
        if any(work.is_last for work in batch):
            roster.record(live, events.SourceDisabled)
        return True

    return intent


async def _has_run(engine: "Engine", run: str) -> bool:
    archived = partial(engine.store.maintenance.tombstone, run)
    return bool(
        await engine.reader.summary(run) or await retry_for(COMMAND_RETRY_SECONDS, archived)
    )


def _input_or_fault(
    name: str, definition: SourceDefinition, work: Work, limit: int
) -> JsonObject | str:
    if work.depth > MAX_DEPTH:
        return f"a chain of sources stops at depth {MAX_DEPTH}."
    try:
        values: JsonObject = as_json(input_of(name, definition, work), limit)
    except InputError as error:
        return f"{error}."
    return values


def _skip(roster: Roster[Source], source: Source, work: Work, reason: str) -> None:
    if (source_id := escape_surrogates(str(work.source_id))[:200]) not in source.skipped:
        roster.record(source, events.SourceSkipped, source_id=source_id, reason=reason)
