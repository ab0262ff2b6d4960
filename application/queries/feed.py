"""Follows every event of a namespace, through the feed of its commits."""

import asyncio
import fnmatch
from collections.abc import AsyncGenerator, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import anyio

from ...domain.aggregate import EVENT_TYPES
from ...domain.errors import InputError, StoreError
from ...domain.events import Event, decode_event
from ...domain.fields import check_name
from ...domain.wording import quote, suggestion
from ..concurrency import map_concurrently
from ..ports.event_store import EventRange, EventStore
from ..ports.feed import Feed, FeedEntry
from ..retrying import retry_forever
from ..session import StoreSession

_RECENT_COMMITS = 100
_MAX_EVENTS_PER_READ = 500


class _Piece(NamedTuple):
    """Part of a feed entry's events. Only an entry's last piece has its cursor."""

    events: EventRange
    cursor: str | None


class _Cursor:
    """A reader's place in the feed of one partition. It is stored if the reader has a name."""

    def __init__(self, feed: Feed, partition: int, name: str | None, position: str) -> None:
        self._feed = feed
        self._partition = partition
        self._name = name
        self._saved = position
        self.position = position

    def fetch(self, wait: bool) -> "asyncio.Task[list[FeedEntry]]":
        # It takes a plain task, because a generator must not yield inside a task group.
        read = retry_forever(self._feed.after, self._partition, self.position, wait)
        return asyncio.ensure_future(read)

    async def save(self) -> None:
        if self._name and self._saved != self.position:
            with suppress(StoreError):  # A later save makes up for it, or some events come again.
                await self._feed.advance(self._partition, self._name, self.position)
                self._saved = self.position


class FeedQueries:
    """Yields events in order within each stream, and at least once.

    `types` may hold names and patterns such as `run.*`. With `until_idle` a generator ends once it
    has caught up.
    """

    def __init__(self, session: StoreSession, feed: Feed, events: EventStore) -> None:
        self._session = session
        self._feed = feed
        self._events = events

    def subscribe(
        self, name: str, types: str | Iterable[str] | None, until_idle: bool
    ) -> AsyncGenerator[Event, None]:
        """Yield events from a durable cursor, which moves as later events are asked for."""
        return self._follow(subscriber_name(name), _matching_types(types), until_idle)

    def subscribe_internally(
        self, name: str, types: Iterable[str], until_idle: bool = False
    ) -> AsyncGenerator[Event, None]:
        """Do the same for wakeline's own subscribers, whose names and types need no check."""
        return self._follow(name, frozenset(types), until_idle)

    def tail(
        self, types: Iterable[str] | None, until_idle: bool, from_start: bool = False
    ) -> AsyncGenerator[Event, None]:
        """Yield events from each partition's recent commits, or from the start, with no cursor."""
        recent_commits = 0 if from_start else _RECENT_COMMITS
        return self._follow(None, _matching_types(types), until_idle, recent_commits)

    async def _follow(
        self,
        name: str | None,
        types: frozenset[str] | None,
        until_idle: bool,
        recent_commits: int = 0,
    ) -> AsyncGenerator[Event, None]:
        cursors = await self._open_cursors(name, recent_commits)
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
                            stream, _, _ = piece.events
                            for event in page:
                                if types is None or event.type in types:
                                    yield decode_event(stream, event)
                            # The caller has asked for more, so it has handled all of this piece.
                            cursor.position = piece.cursor or cursor.position
                    await cursor.save()
                    if entries or not until_idle:
                        fetches[cursor.fetch(wait=not until_idle)] = cursor
        finally:
            for fetch in fetches:
                fetch.cancel()
            with anyio.CancelScope(shield=True):
                saves = (cursor.save() for cursor in cursors)
                await asyncio.gather(*fetches, *saves, return_exceptions=True)

    async def _open_cursors(self, name: str | None, recent_commits: int) -> list[_Cursor]:
        async def open_cursor(partition: int) -> _Cursor:
            if name:
                position = await self._session.write(self._feed.cursor, partition, name)
            else:
                position = await self._session.read(self._feed.before, partition, recent_commits)
            return _Cursor(self._feed, partition, name, position)

        await self._session.open(writing=name is not None)
        return await map_concurrently(open_cursor, self._session.partitions)


def subscriber_name(name: str) -> str:
    """Return the name that a user gave a subscriber, or raise `InputError`."""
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
    pieces = [
        _Piece((stream, start, min(start + _MAX_EVENTS_PER_READ - 1, last)), cursor=None)
        for stream, first, last in entry.ranges
        for start in range(first, last + 1, _MAX_EVENTS_PER_READ)
    ]
    if pieces:
        pieces[-1] = pieces[-1]._replace(cursor=entry.cursor)
    return pieces
