"""Moves ended runs out of the store. A run goes only once its copy is on disk and verified."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from typing import Protocol

from ...domain.errors import HistoryError, NotFoundError
from ...domain.events import StoredEvent
from ...domain.ids import REACTOR_PREFIX
from ...domain.reactors.reactor import ReactorSnapshot
from ...domain.statuses import RUN_ENDED
from ...domain.times import format_time
from ...domain.values import fingerprint
from ...projections.audit.exports import ExportWriter
from ...projections.audit.verification import StreamVerifier
from ...projections.history import History
from ...projections.record import JsonRecord
from ...projections.run_state import RunSummary, summary_of
from ..engine import Engine
from ..ports.maintenance import Removal, Tombstone
from ..retrying import COMMAND_RETRY_SECONDS, retry_for
from .exporting import children_in

_EVENTS_A_FILE, _BYTES_A_FILE = 50_000, 64 * 1024 * 1024


class ArchiveStorage(Protocol):
    """Where archives are put."""

    def keep(self, lines: Iterable[str], heads: dict[str, str]) -> str:
        """Write an export durably, check that it reads back with these heads, and name it."""


@dataclass
class Archived(JsonRecord):
    """What an archiving did."""

    runs: int = 0
    files: list[str] = field(default_factory=list)
    left: dict[str, str] = field(default_factory=dict)
    """Why each run that was old enough is still in the store."""


async def archive(engine: Engine, older_than: float, shelf: ArchiveStorage) -> Archived:
    """Archive each run that ended so many seconds ago, together with its children."""
    await engine.open(writing=True)
    return await _Archiving(engine, shelf).run(timedelta(seconds=older_than))


class _Archiving:
    def __init__(self, engine: Engine, shelf: ArchiveStorage) -> None:
        self._engine, self._store, self._shelf = engine, engine.store, shelf
        self._report = Archived()
        self._unread: dict[str, tuple[str, int]] = {}
        self._batch: list[History] = []
        self._events = self._bytes = 0

    async def run(self, age: timedelta) -> Archived:
        cutoff, partitions = self._store.now(0) - age, range(self._store.partitions)
        for partition in partitions:
            self._unread |= await retry_for(
                COMMAND_RETRY_SECONDS, partial(self._store.feed.unread, partition)
            )
        async for row in self._engine.reader.newest(created_before=cutoff):
            if row.ended_at and row.ended_at <= cutoff and await self._is_root(row):
                await self._add(row.id)
            if self._events >= _EVENTS_A_FILE or self._bytes >= _BYTES_A_FILE:
                await self._move()
        await self._move()
        for name in await retry_for(COMMAND_RETRY_SECONDS, self._store.index.reactors):
            await self._cut(REACTOR_PREFIX + name, format_time(cutoff))
        for partition in partitions:
            await retry_for(
                COMMAND_RETRY_SECONDS, partial(self._store.feed.trim, partition, cutoff)
            )
        return self._report

    async def _cut(self, stream: str, cutoff: str) -> None:
        """Move a reactor's old events out, in files that each end just before a snapshot."""
        events, whole, size = list[StoredEvent](), 0, 0
        unread = self._unread[stream][1] if stream in self._unread else math.inf
        async for page in self._engine.reader.pages(stream):
            for event in page:
                if event.time > cutoff or event.position > unread:
                    await self._move_part(stream, events[:whole])
                    return
                if event.type == ReactorSnapshot.type:
                    if len(events) >= _EVENTS_A_FILE or size >= _BYTES_A_FILE:
                        await self._move_part(stream, events)
                        events, size = [], 0
                    whole = len(events)
                events.append(event)
                size += len(event.data)
        await self._move_part(stream, events[:whole])

    async def _move_part(self, stream: str, events: list[StoredEvent]) -> None:
        if events:
            writer, last = ExportWriter(bool(self._store.audit_key)), events[-1]
            lines = [writer.opening(), *writer.events(stream, events)]
            lines += (writer.end_of_run(stream, last), writer.closing())
            self._report.files.append(self._shelf.keep(lines, {stream: last.hash}))
            await retry_for(
                COMMAND_RETRY_SECONDS,
                partial(self._store.maintenance.cut, stream, last.position + 1),
            )

    async def _is_root(self, row: RunSummary) -> bool:
        parent = await self._engine.reader.summary(row.parent) if row.parent else None
        if parent and parent.status not in RUN_ENDED:
            self._report.left[row.id] = f"its parent {parent.id} has not ended"
        return parent is None

    async def _add(self, root: str) -> None:
        family, waiting = [], [root]
        for run in waiting:
            whose = "it" if run == root else f"its child {run}"
            try:
                history = await self._engine.reader.history(run)
                obstacle = self._obstacle(history, whose)
            except NotFoundError:
                continue
            except HistoryError as error:
                obstacle = str(error).removesuffix(".")
            if obstacle:
                self._report.left[root] = obstacle
                return
            family.append(history)
            waiting += children_in(history.events)
        self._batch += family
        self._events += sum(len(history.events) for history in family)
        self._bytes += sum(len(event.data) for history in family for event in history.events)

    def _obstacle(self, history: History, whose: str) -> str | None:
        if history.run in self._unread:
            return f'the subscriber "{self._unread[history.run][0]}" has not read all of {whose}'
        audit = StreamVerifier(history.run, self._store.audit_key)
        for event in history.events:
            audit.check_link(event)
            audit.accept(event, None if audit.state.position else history.plan)
        return None if history.state.run.status in RUN_ENDED else f"{whose} has not ended"

    async def _move(self) -> None:
        batch, self._batch, self._events, self._bytes = self._batch, [], 0, 0
        if not batch:
            return
        file = self._shelf.keep(self._lines(batch), {one.run: one.state.head for one in batch})
        self._report.files.append(file)
        removals = []
        for history in batch:
            created = history.state.run.created
            tombstone = Tombstone(file, fingerprint(created.input)) if created.key else None
            removals.append(Removal(summary_of(history.state), tombstone))
        await retry_for(COMMAND_RETRY_SECONDS, partial(self._store.maintenance.remove, removals))
        self._report.runs += len(removals)

    def _lines(self, batch: list[History]) -> Iterator[str]:
        writer = ExportWriter(bool(self._store.audit_key))
        yield writer.opening()
        for history in batch:
            yield from writer.whole(history)
        yield writer.closing()
