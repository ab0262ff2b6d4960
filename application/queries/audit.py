"""Exports streams, holding no more than a page of events at a time."""

from collections.abc import AsyncIterator, Iterable, Iterator
from datetime import datetime

from ...domain.errors import ErasedError, HistoryError
from ...domain.events import StoredEvent
from ...domain.ids import is_shared_stream
from ...projections.audit.exports import ExportWriter
from ...projections.children import children_started_in
from ...projections.search.filters import RunFilter
from ..plans import PlanCache
from ..ports.exports import Export
from ..search.finder import ALL, RunFinder
from ..session import StoreSession
from .run_ref import RunRef
from .streams import StreamQueries

Lines = list[str]
"""Some lines of an export, without their line ends."""


class AuditQueries:
    """Takes histories out of the store."""

    def __init__(
        self, session: StoreSession, streams: StreamQueries, finder: RunFinder, plans: PlanCache
    ) -> None:
        self._session = session
        self._streams = streams
        self._finder = finder
        self._plans = plans

    async def export(self, runs: Iterable[RunRef]) -> AsyncIterator[Lines]:
        """Yield an export for each run that is in a file, then one of all the stored ones.

        Each run comes with its descendants.
        """
        stored = []
        for run in runs:
            if run.export is None:
                stored.append(run.id)
                continue
            for lines in _export_again(run.export, run.id):
                yield lines
        if stored:
            async for lines in self._export_with_children(stored):
                yield lines

    async def export_all(self, since: datetime | None, wanted: RunFilter) -> AsyncIterator[Lines]:
        """Yield an export of every stream, or of each that has an event at or after a time.

        A filter leaves only the runs that pass it, with their descendants. A stream that cannot be
        read at all is left out, and `HistoryError` names it after the rest.
        """
        writer = await self._new_writer()
        problems = []
        yield [writer.header()]
        children: list[str] = []
        is_whole = wanted == RunFilter()
        streams = (
            self._streams.all_ids(since) if is_whole else self._selected(wanted, since, children)
        )
        async for stream in streams:
            try:
                async for lines, events in self._export_stream(writer, stream):
                    children += () if is_whole else children_started_in(events)
                    yield lines
            except ErasedError:
                continue
            except HistoryError as error:
                problems.append(f"{stream} was left out: {error}")
        yield [writer.footer()]
        if problems:
            raise HistoryError("\n".join(problems))

    async def _selected(
        self, wanted: RunFilter, since: datetime | None, children: list[str]
    ) -> AsyncIterator[str]:
        """Yield each run once: those that pass, and those that the caller adds to `children`."""
        seen = set()
        async for row in self._finder.rows(wanted, limit=ALL):
            if since is None or await self._streams.active_since([row.id], since):
                children.append(row.id)
            while children:
                if (run := children.pop()) not in seen:
                    seen.add(run)
                    yield run

    async def _new_writer(self) -> ExportWriter:
        return ExportWriter(bool(self._session.audit_key), await self._session.read_format())

    async def _export_with_children(self, runs: list[str]) -> AsyncIterator[Lines]:
        writer = await self._new_writer()
        yield [writer.header()]
        exported = set()
        asked_for = set(runs)
        for run in runs:  # The list grows as children are found.
            if run in exported:
                continue
            exported.add(run)
            try:
                async for lines, events in self._export_stream(writer, run):
                    runs += children_started_in(events)
                    yield lines
            except ErasedError:
                if run in asked_for:
                    raise
        yield [writer.footer()]

    async def _export_stream(
        self, writer: ExportWriter, stream: str
    ) -> AsyncIterator[tuple[Lines, list[StoredEvent]]]:
        """Yield the lines of a stream, each time with the events that they hold."""
        last = None
        recorded_id = stream
        async for page in self._streams.pages(stream):
            lines: Lines = []
            if last is None and not is_shared_stream(stream):
                lines += writer.definitions(await self._plans.pinned_by(stream, page[0]))
                recorded_id = await self._streams.recorded_id(stream, page[0])
            lines += writer.events(recorded_id, page)
            yield lines, page
            last = page[-1]
        if last:
            yield [writer.end_of_run(recorded_id, last)], []


def _export_again(export: Export, run: str) -> Iterator[Lines]:
    histories = list(export.family(run))
    writer = ExportWriter(export.is_keyed, max(one.state.required_format() for one in histories))
    yield [writer.header()]
    for history in histories:
        yield list(writer.run_lines(history))
    yield [writer.footer()]
