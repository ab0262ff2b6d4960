"""Reads runs out of the store as a stream: to export them, or to verify them."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from datetime import datetime
from functools import partial

from ...domain.errors import HistoryError
from ...domain.events import StoredEvent
from ...domain.ids import is_shared_stream
from ...domain.times import format_time
from ...domain.values import decode
from ...projections.audit.exports import ExportWriter
from ...projections.audit.verification import StreamVerifier, Verification, failed
from ..engine import Engine
from ..retrying import COMMAND_RETRY_SECONDS, retry_for


async def every_run(engine: Engine, since: datetime | None = None) -> AsyncIterator[str]:
    """Yield the id of each stream that has an event at or after a time. No index is trusted."""
    store = engine.store
    for partition in range(store.partitions):
        async for runs in store.maintenance.streams(partition):
            if since:
                lasts = await asyncio.gather(
                    *(
                        retry_for(COMMAND_RETRY_SECONDS, partial(store.events.last, run))
                        for run in runs
                    )
                )
                time = format_time(since)
                runs = [
                    run for run, last in zip(runs, lasts, strict=True) if last and last.time >= time
                ]
            for run in runs:
                yield run


def children_in(events: Iterable[StoredEvent]) -> list[str]:
    """Return the child runs that some events start."""
    starts = (one for one in events if one.type == "task.started" and '"child"' in one.data)
    return [child for one in starts if (child := decode(one.data).get("child"))]


async def export(
    engine: Engine, runs: Iterable[str] | None, since: datetime | None = None
) -> AsyncIterator[list[str]]:
    """Yield the lines of an export of some runs with their children, or of all, some at a time."""
    await engine.open()
    writer = ExportWriter(bool(engine.store.audit_key))
    yield [writer.opening()]
    if runs is None:
        async for run in every_run(engine, since):
            async for lines in _lines(engine, writer, run, []):
                yield lines
    else:
        waiting, done = list(runs), set()
        for run in waiting:
            if run not in done:
                done.add(run)
                async for lines in _lines(engine, writer, run, waiting):
                    yield lines
    yield [writer.closing()]


async def _lines(
    engine: Engine, writer: ExportWriter, run: str, children: list[str]
) -> AsyncIterator[list[str]]:
    last = None
    async for page in engine.reader.pages(run):
        opening = (
            []
            if last or is_shared_stream(run)
            else writer.definitions(await engine.reader.plan(run, page[0]))
        )
        yield [*opening, *writer.events(run, page)]
        children += children_in(page)
        last = page[-1]
    if last:
        yield [writer.end_of_run(run, last)]


async def verify(engine: Engine, run: str, head: str | None = None) -> Verification:
    """Check one stored run, holding no more than a page of its events."""
    audit = StreamVerifier(run, engine.store.audit_key)
    try:
        async for page in engine.reader.pages(run):
            for event in page:
                audit.check_link(event)
                audit.accept(
                    event, await engine.reader.plan(run, event) if audit.needs_plan else None
                )
        if not audit.state.position:
            raise audit.fault("its stream is gone")
    except HistoryError as error:
        error.position = error.position or 1
        return failed(run, error)
    return audit.passed(head)
