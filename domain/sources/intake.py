"""Decides what becomes of the work that a source has found: queued, skipped, or seen before."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from ..conversion import as_json
from ..errors import InputError
from ..values import Json, JsonObject, escape_surrogates
from .definition import MAX_DEPTH, Work, input_of, source_run_id
from .source import Source

# A run's input holds a body three times: as text, as a payload and in the prompt.
_COPIES_OF_A_BODY = 3
_MAX_STORED_ID_LENGTH = 200


class PreparedWork(NamedTuple):
    """A piece of work with its run's id, and either its run's input or why it can have none."""

    source_id: str
    run: str
    input: JsonObject | None
    problem: str | None
    depth: int
    cursor: Json
    is_last: bool


def prepare(source: Source, work: Work, max_payload: int) -> PreparedWork:
    """Work out the run of a piece of work. This is the costly part, so it precedes the commit."""
    source_id = escape_surrogates(str(work.source_id))
    run_input = None
    problem = None
    if work.depth > MAX_DEPTH:
        problem = f"a chain of sources stops at depth {MAX_DEPTH}."
    else:
        try:
            limit = _COPIES_OF_A_BODY * max_payload
            run_input = as_json(input_of(source.id, source.definition, work), limit)
        except InputError as error:
            problem = f"{error}."
    return PreparedWork(
        source_id=source_id[:_MAX_STORED_ID_LENGTH],
        run=source_run_id(source.id, source_id),
        input=run_input,
        problem=problem,
        depth=work.depth,
        cursor=as_json(work.cursor),
        is_last=work.is_last,
    )


def take_in(source: Source, batch: Sequence[PreparedWork], existing_runs: Collection[str]) -> bool:
    """Queue the work that has no run yet, and return whether the source was enabled to take it."""
    if not source.is_enabled:
        return False
    for work in batch:
        has_run = work.run in existing_runs
        if has_run and work.is_last:
            source.skip(work.source_id, "it has fired before. Give a new time a new name.")
        elif work.problem:
            source.skip(work.source_id, work.problem)
        elif not has_run:
            source.queue(work.run, work.input or {}, work.depth, work.cursor, work.source_id)
    if any(work.is_last for work in batch):
        source.set_enabled(False)
    return True
