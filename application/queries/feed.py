"""Follows every event of a namespace, through the feed of its commits."""

import asyncio
import fnmatch
from collections.abc import AsyncGenerator, Iterable, Iterator, Sequence
from contextlib import aclosing, suppress
from datetime import datetime
from typing import NamedTuple

import anyio

from ...domain.aggregate import EVENT_TYPES
from ...domain.errors import InputError, StoreError
from ...domain.events import Event, StoredEvent, decode_event
from ...domain.fields import check_name
from ...domain.wording import quote, suggestion
from ..concurrency import map_concurrently
from ..history.events import AllEvents
from ..history.feed import WholeFeed
from ..ports.event_store import EventRange
from ..ports.feed import FeedEntry
from ..ports.retention import COPIER
from ..retrying import retry_forever
from ..session import StoreSession
from .bookmarks import Place, format_bookmark, parse_bookmark

_RECENT_COMMITS = 100
_MAX_EVENTS_PER_READ = 500


class _Piece(NamedTuple):
    """Part of a feed entry's events."""

    events: EventRange
    entry: str
    """The entry's cursor."""
    offset: int
    """How many of the entry's events come before this piece."""
    is_last: bool = False


class _Cursor:
    """A reader's place in the feed of one partition. It is stored if the reader has a name."""

    def __init__(self, feed: WholeFeed, partition: int, name: str | None, place: Place) -> None:
        self._feed = feed
        self._partition = partition
        self._name = name
        self._saved = place.cursor
        self.place = place

    def fetch(self, wait: bool) -> "asyncio.Task[list[FeedEntry]]":
        # It takes a plain task, because a generator must not yield inside a task group.
        read = retry_forever(self._feed.after, self._partition, self.place.cursor, wait)
        return asyncio.ensure_future(read)

    def take(
        self, piece: _Piece, page: Iterable[StoredEvent], types: frozenset[str] | None
    ) -> Iterator[Event]:
        """Yield the wanted events of a piece that lie ahead, and move past each."""
        stream, first, _ = piece.events
        passed = self.place.count_in_entry if self.place.entry == piece.entry else 0
        for event in page:
            # This goes by position, so that it holds even once earlier events are archived.
            count = piece.offset + event.position - first + 1
            if count > passed and (types is None or event.type in types):
                self.place = Place(self.place.cursor, piece.entry, count)
                yield decode_event(stream, event)
        if piece.is_last:
            # The caller has asked for more, so it has handled all of this entry.
            self.place = Place(piece.entry)

    async def save(self) -> None:
        position = self.place.cursor
        if self._name and self._saved != position:
            with suppress(StoreError):  # A later save makes up for it, or some events come again.
                await self._feed.advance(self._partition, self._name, position)
                self._saved = position


class FeedQueries:
    """Yields events in order within each stream, and at least once.

    `types` may hold names and patterns such as `run.*`. With `until_idle` a generator ends once it
    has caught up.
    """

    def __init__(self, session: StoreSession, feed: WholeFeed, events: AllEvents) -> None:
        self._session = session
        self._feed = feed
        self._events = events

    def subscribe(
        self, name: str, types: str | Iterable[str] | None, until_idle: bool
    ) -> AsyncGenerator[Event, None]:
        """Yield events from a durable cursor, which moves as later events are asked for."""
        return self._follow(subscriber_name(name), _matching_types(types), until_idle)

    def subscribe_internally(
        self, name: str, since: datetime, types: Iterable[str], until_idle: bool = False
    ) -> AsyncGenerator[Event, None]:
        """Do the same for wakeline's own subscribers, which need no event from before `since`."""
        return self._follow(name, frozenset(types), until_idle, since=since)

    def tail(
        self, types: Iterable[str] | None, until_idle: bool, from_start: bool = False
    ) -> AsyncGenerator[Event, None]:
        """Yield events from each partition's recent commits, or from the start, with no cursor."""
        recent_commits = 0 if from_start else _RECENT_COMMITS
        return self._follow(None, _matching_types(types), until_idle, recent_commits)

    async def tail_after(
        self, bookmark: str | None, types: Iterable[str] | None, until_idle: bool
    ) -> AsyncGenerator[tuple[Event, str], None]:
        """Return the events after a bookmark, or else the recent ones, each with its bookmark."""
        wanted = _matching_types(types)
        places = None
        if bookmark:
            await self._session.open()
            places = parse_bookmark(bookmark, len(self._session.partitions))
        return self._follow_with_bookmarks(places, wanted, until_idle)

    async def _follow_with_bookmarks(
        self, places: Sequence[Place] | None, types: frozenset[str] | None, until_idle: bool
    ) -> AsyncGenerator[tuple[Event, str], None]:
        if places:
            cursors = [
                _Cursor(self._feed, partition, None, place)
                for partition, place in enumerate(places)
            ]
        else:
            cursors = await self._open_cursors(None, _RECENT_COMMITS)
        async with aclosing(self._read(cursors, types, until_idle)) as events:
            async for event in events:
                yield event, format_bookmark(cursor.place for cursor in cursors)

    async def _follow(
        self,
        name: str | None,
        types: frozenset[str] | None,
        until_idle: bool,
        recent_commits: int = 0,
        since: datetime | None = None,
    ) -> AsyncGenerator[Event, None]:
        cursors = await self._open_cursors(name, recent_commits, since)
        async with aclosing(self._read(cursors, types, until_idle)) as events:
            async for event in events:
                yield event

    async def _read(
        self, cursors: Sequence[_Cursor], types: frozenset[str] | None, until_idle: bool
    ) -> AsyncGenerator[Event, None]:
        fetches = {cursor.fetch(wait=not until_idle): cursor for cursor in cursors}
        try:
            while fetches:
                done, _ = await asyncio.wait(fetches, return_when=asyncio.FIRST_COMPLETED)
                for fetch in done:
                    cursor = fetches.pop(fetch)
                    entries = fetch.result()
                    for pieces in _in_bounded_reads(entries):
                        ranges = [piece.events for piece in pieces]
                        pages = await retry_forever(self._events.read_ranges, ranges)
                        for piece, page in zip(pieces, pages, strict=True):
                            for event in cursor.take(piece, page, types):
                                yield event
                    await cursor.save()
                    if entries or not until_idle:
                        fetches[cursor.fetch(wait=not until_idle)] = cursor
        finally:
            for fetch in fetches:
                fetch.cancel()
            with anyio.CancelScope(shield=True):
                saves = (cursor.save() for cursor in cursors)
                await asyncio.gather(*fetches, *saves, return_exceptions=True)

    async def _open_cursors(
        self, name: str | None, recent_commits: int, since: datetime | None = None
    ) -> list[_Cursor]:
        async def open_cursor(partition: int) -> _Cursor:
            if name:
                position = await self._session.write(self._feed.subscribe, partition, name, since)
            else:
                position = await self._session.read(self._feed.before, partition, recent_commits)
            return _Cursor(self._feed, partition, name, Place(position))

        await self._session.open(writing=name is not None)
        return await map_concurrently(open_cursor, self._session.partitions)


def subscriber_name(name: str) -> str:
    """Return the name that a user gave a subscriber, or raise `InputError`."""
    if name == COPIER:
        raise InputError(f'"{COPIER}" is the copier of the history database. Use another name.')
    try:
        return check_name(str(name))
    except ValueError as error:
        raise InputError(f"{error}.") from None


def _matching_types(patterns: str | Iterable[str] | None) -> frozenset[str] | None:
    """Return the types of event that some patterns match. None means all."""
    if patterns is None:
        return None
    if isinstance(patterns, str):
        patterns = [patterns]
    types: set[str] = set()
    for pattern in map(str, patterns):
        matches = fnmatch.filter(EVENT_TYPES, pattern)
        if not matches:
            hint = suggestion(pattern, EVENT_TYPES) or f" The types are {', '.join(EVENT_TYPES)}."
            raise InputError(f"{quote(pattern)} matches no type of event.{hint}")
        types.update(matches)
    return frozenset(types)


def _in_bounded_reads(entries: Sequence[FeedEntry]) -> Iterator[list[_Piece]]:
    """Yield the entries' events as groups of pieces, each small enough for one read."""
    group: list[_Piece] = []
    size = 0
    for entry in entries:
        for piece in _pieces_of(entry):
            _, first, last = piece.events
            group.append(piece)
            size += last - first + 1
            if size >= _MAX_EVENTS_PER_READ:
                yield group
                group = []
                size = 0
    if group:
        yield group


def _pieces_of(entry: FeedEntry) -> list[_Piece]:
    pieces = []
    offset = 0
    for stream, first, last in entry.ranges():
        for start in range(first, last + 1, _MAX_EVENTS_PER_READ):
            end = min(start + _MAX_EVENTS_PER_READ - 1, last)
            pieces.append(_Piece((stream, start, end), entry.cursor, offset))
            offset += end - start + 1
    if pieces:
        pieces[-1] = pieces[-1]._replace(is_last=True)
    return pieces
