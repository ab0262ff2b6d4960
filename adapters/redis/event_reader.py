"""Reads events in pages that are bounded by bytes, as well as by their number."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ...application.ports.event_store import EventRange
from ...domain.batching import batched
from ...domain.errors import HistoryError
from ...domain.events import StoredEvent
from .errors import ReplyError, TransientReplyError, damaged_stream_key_error
from .keys import Keys
from .namespace import RedisNamespace

MAX_PAGE_EVENTS = 512
"""The objects of a longer page would outlive the garbage collector's young generation, which makes
each event cost more."""

FEW_EVENTS = 4
"""So many are read with no regard to their size, as `lua/read_events.lua` does in each step."""

_MAX_PAGE_BYTES = 1024 * 1024
_RANGES_PER_ROUND_TRIP = 500
_END = "+"
# An entry has a name and a value for each field of `StoredEvent` but the position.
_FIELDS_PER_ENTRY = 6
_BLANK_VALUES = ("",) * _FIELDS_PER_ENTRY

_Range = tuple[str, int, int | str]


class Page(NamedTuple):
    """Some events of one stream, in order."""

    events: list[StoredEvent]
    has_more: bool
    is_in_pieces: bool = False
    """Whether the stream ends in the middle of a commit that is being stored in pieces."""


class EventReader:
    """Each read raises `HistoryError` if the stream's key has the wrong type."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace
        self._router = namespace.router
        self._may_run_scripts = True

    async def page(self, run: str, after: int) -> Page:
        """Return the next page after a position."""
        [page] = await self._read([(run, after + 1, _END)])
        if page is None:
            raise damaged_stream_key_error(run, self._namespace.keys_of(run).run(run))
        return page

    async def few(self, run: str, first: int, last: int | str = _END) -> Page:
        """Return at most `FEW_EVENTS`. This costs the server less than a page does."""
        return await self._plain_page(run, first, last, FEW_EVENTS)

    async def last(self, run: str) -> StoredEvent | None:
        """Return a stream's latest event."""
        events = await self._read_entries("XREVRANGE", run, _END, "-", 1)
        return events[0] if events else None

    async def ranges(self, ranges: Sequence[EventRange]) -> list[list[StoredEvent]]:
        """Return the events of each range. A damaged stream has none."""
        events_by_range: list[list[StoredEvent]] = [[] for _ in ranges]
        unread = list(ranges)
        while unread:
            pages = await self._read(unread[:MAX_PAGE_EVENTS])
            for index, page in enumerate(pages, len(ranges) - len(unread)):
                events_by_range[index] += page.events if page else ()
            run, _, last = unread[len(pages) - 1]
            del unread[: len(pages)]
            page = pages[-1]
            if page and page.has_more and page.events[-1].position < last:
                unread.insert(0, (run, page.events[-1].position + 1, last))
        return events_by_range

    async def small_ranges(self, ranges: Sequence[EventRange]) -> list[list[StoredEvent]]:
        """Do the same with no bound on bytes, which costs the server a seventh as much."""
        events_by_range: list[list[StoredEvent]] = []
        for some in batched(ranges, _RANGES_PER_ROUND_TRIP):
            keys = self._namespace.keys_of(some[0][0])
            commands = [("XRANGE", keys.run(run), first, last) for run, first, last in some]
            try:
                replies = await self._router.pipeline(keys.prefix, commands)
            except ReplyError as error:
                if error.code != "WRONGTYPE":
                    raise
                events_by_range += await self.ranges(some)
            else:
                events_by_range += map(_parse_events, replies)
        return events_by_range

    async def _read(self, ranges: Sequence[_Range]) -> list[Page | None]:
        """Return a page for each of the first few ranges, or None if its stream is damaged."""
        if self._may_run_scripts:
            try:
                return await self._read_by_script(ranges)
            except (ReplyError, TransientReplyError) as error:
                if error.code == "NOPERM":  # An auditor may be allowed nothing but plain reads.
                    self._may_run_scripts = False
                elif error.code != "TRYAGAIN":  # The keys are split between two Cluster nodes.
                    raise
        try:
            return [await self.few(*ranges[0])]
        except HistoryError:
            return [None]

    async def _read_by_script(self, ranges: Sequence[_Range]) -> list[Page | None]:
        first_run, _, _ = ranges[0]
        partition = self._namespace.partition_of(first_run)
        keys: Keys = self._namespace.keys[partition]
        script_keys = [keys.next_writer(first_run)]
        arguments: list[int | str] = [MAX_PAGE_EVENTS, _MAX_PAGE_BYTES]
        for run, first, last in ranges:
            script_keys.append(keys.run(run))
            arguments += (first, last)

        is_cut, is_in_pieces, *replies = await self._namespace.run_script(
            "read_events", partition, script_keys, arguments
        )
        pages: list[Page | None] = []
        for number, entries in enumerate(replies, 1):
            if entries == "damaged":
                pages.append(None)
            elif isinstance(entries, str):
                run, first, _ = ranges[0]
                pages.append(
                    await self._plain_page(run, first, last=entries, count=MAX_PAGE_EVENTS)
                )
            else:
                has_more = bool(is_cut) and number == len(replies)
                pages.append(Page(_parse_events(entries), has_more, bool(is_in_pieces)))
        return pages

    async def _plain_page(self, run: str, first: int, last: int | str, count: int) -> Page:
        events = await self._read_entries("XRANGE", run, first, last, count)
        return Page(events, has_more=len(events) == count)

    async def _read_entries(
        self, command: str, run: str, start: int | str, end: int | str, count: int
    ) -> list[StoredEvent]:
        keys = self._namespace.keys_of(run)
        stream = keys.run(run)
        try:
            entries = await self._router.execute(
                keys.prefix, command, stream, start, end, "COUNT", count
            )
        except ReplyError as error:
            if error.code == "WRONGTYPE":
                raise damaged_stream_key_error(run, stream) from None
            raise
        return _parse_events(entries)


def _parse_events(entries: Sequence[Any]) -> list[StoredEvent]:
    """Return the events in a reply to XRANGE.

    An entry of the wrong shape becomes an event with blank fields, which then fails its hash check.
    """
    events = []
    for entry_id, fields in entries:
        position = int(entry_id.partition("-")[0])
        values = fields[1::2] if len(fields) == 2 * _FIELDS_PER_ENTRY else _BLANK_VALUES
        # This runs for every event, and is quicker than the named tuple's own constructor.
        events.append(tuple.__new__(StoredEvent, (position, *values)))
    return events
