"""Reads page by page what may be too long to hold: a stream, the feed, or all ended runs."""

from collections.abc import AsyncIterator, Awaitable, Callable

from ...domain.events import StoredEvent
from ...projections.stream_row import StreamRow
from ..ports.feed import FeedEntry, cursor_order
from ..ports.history import Ending, HistoryDatabase
from ..session import StoreSession

_ROWS_PER_PAGE = 1000
# A restore writes the markers of a page in one script, which must stay short.
_ENDINGS_PER_PAGE = 2000

ReadPage = Callable[[str, int], Awaitable[tuple[list[StoredEvent], bool]]]
"""Returns a page of a stream's events after a position, and whether more may follow."""


async def pages_of(read: ReadPage, stream: str, after: int = 0) -> AsyncIterator[list[StoredEvent]]:
    """Yield a stream's events after a position. No page is empty."""
    has_more = True
    while has_more:
        page, has_more = await read(stream, after)
        if page:
            yield page
            after = page[-1].position


async def pages_of_feed(
    read_after: Callable[[str], Awaitable[list[FeedEntry]]], cursor: str, end: str
) -> AsyncIterator[list[FeedEntry]]:
    """Yield a feed's entries after a cursor, until a page reaches `end`."""
    while cursor_order(cursor) < cursor_order(end) and (entries := await read_after(cursor)):
        yield entries
        cursor = entries[-1].cursor


async def pages_of_ended_rows(
    session: StoreSession, database: HistoryDatabase
) -> AsyncIterator[list[StreamRow]]:
    """Yield the rows of the ended runs, in the order of their endings."""
    number = 0
    while rows := await session.read(database.index.after_ending, number, _ROWS_PER_PAGE):
        yield rows
        number = rows[-1].ending or 0


async def pages_of_endings(
    session: StoreSession, database: HistoryDatabase
) -> AsyncIterator[list[Ending]]:
    """Yield all endings in order, with those of the runs that have been removed."""
    number = 0
    while endings := await session.read(database.index.endings, number, _ENDINGS_PER_PAGE):
        yield endings
        number = endings[-1].number
