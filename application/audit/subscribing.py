"""Follows every event of a namespace, through the feed of its commits."""

import asyncio
from collections.abc import AsyncGenerator, Iterable, Iterator, Sequence
from contextlib import suppress
from fnmatch import filter as matching
from functools import partial

import anyio

from ...domain.aggregate import EVENT_TYPES
from ...domain.errors import InputError, NotFoundError, StoreError
from ...domain.events import Event, decode_event
from ...domain.fields import check_name
from ...domain.wording import quote, suggestion
from ..engine import Engine
from ..ports.event_store import EventRange
from ..ports.feed import FeedEntry
from ..retrying import COMMAND_RETRY_SECONDS, retry_for, retry_forever

RECENT_COMMITS = 100
"""How far back a `tail` begins, in each partition."""
_MOST_EVENTS = 500


def event_types(patterns: str | Iterable[str] | None) -> frozenset[str] | None:
    """Return the types that names or patterns such as `run.*` stand for. None means all."""
    if patterns is None:
        return None
    types: set[str] = set()
    for pattern in [patterns] if isinstance(patterns, str) else map(str, patterns):
        if not (found := matching(EVENT_TYPES, pattern)):
            hint = suggestion(pattern, EVENT_TYPES) or f" The types are {', '.join(EVENT_TYPES)}."
            raise InputError(f"{quote(pattern)} matches no type of event.{hint}")
        types.update(found)
    return frozenset(types)


def subscriber_name(name: str) -> str:
    """Return the name of a subscriber, or raise `InputError`."""
    try:
        return check_name(str(name))
    except ValueError as error:
        raise InputError(f"{error}.") from None


async def subscribe(
    engine: Engine, name: str | None, types: frozenset[str] | None, until_idle: bool, last: int = 0
) -> AsyncGenerator[Event, None]:
    """Yield events from a named cursor or, with no name, from the start or the `last` commits.

    A commit counts as handled once the event after its last one is asked for.
    """
    await engine.open(writing=name is not None)
    feed, partitions = engine.store.feed, range(engine.store.partitions)
    opening = partial(feed.cursor, name=name) if name else partial(feed.before, last=last)
    cursors = [
        await retry_for(COMMAND_RETRY_SECONDS, partial(opening, partition))
        for partition in partitions
    ]
    saved = list(cursors)

    def fetch(partition: int) -> "asyncio.Task[list[FeedEntry]]":
        read = partial(feed.after, partition, cursors[partition], wait=not until_idle)
        return asyncio.ensure_future(retry_forever(read))

    async def save(partition: int) -> None:
        if name and saved[partition] != cursors[partition]:
            with suppress(StoreError):  # A later save makes up for it, or some events come again.
                await feed.advance(partition, name, cursors[partition])
                saved[partition] = cursors[partition]

    fetching = {fetch(partition): partition for partition in partitions}
    try:
        while fetching:
            for done in (await asyncio.wait(fetching, return_when=asyncio.FIRST_COMPLETED))[0]:
                partition, entries = fetching.pop(done), done.result()
                for chunk in _chunks(entries):
                    read = partial(
                        engine.store.events.read_ranges, [stretch for stretch, _ in chunk]
                    )
                    for (stretch, cursor), page in zip(
                        chunk, await retry_forever(read), strict=True
                    ):
                        for event in page:
                            if types is None or event.type in types:
                                yield decode_event(stretch[0], event)
                        cursors[partition] = cursor or cursors[partition]
                await save(partition)
                if entries or not until_idle:
                    fetching[fetch(partition)] = partition
    finally:
        for task in fetching:
            task.cancel()
        with anyio.CancelScope(shield=True):
            await asyncio.gather(*fetching, *map(save, partitions), return_exceptions=True)


async def unsubscribe(engine: Engine, name: str) -> None:
    """Drop a subscriber's cursors, or raise `NotFoundError`."""
    await engine.open()
    feed, partitions = engine.store.feed, range(engine.store.partitions)
    dropped = [
        await retry_for(COMMAND_RETRY_SECONDS, partial(feed.forget, partition, name))
        for partition in partitions
    ]
    if not any(dropped):
        raise NotFoundError(f"there is no subscriber named {quote(name)}.")


def _chunks(entries: Sequence[FeedEntry]) -> Iterator[list[tuple[EventRange, str | None]]]:
    """Cut entries into reads of a bounded size. An entry's last stretch comes with its cursor."""
    chunk: list[tuple[EventRange, str | None]] = []
    size = 0
    for entry in entries:
        pieces = [
            (run, start, min(start + _MOST_EVENTS - 1, last))
            for run, first, last in entry.ranges
            for start in range(first, last + 1, _MOST_EVENTS)
        ]
        for number, piece in enumerate(pieces, 1):
            chunk.append((piece, entry.cursor if number == len(pieces) else None))
            size += piece[2] - piece[1] + 1
            if size >= _MOST_EVENTS:
                yield chunk
                chunk, size = [], 0
    if chunk:
        yield chunk
