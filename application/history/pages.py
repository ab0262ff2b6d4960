"""Reads a stream page by page, from either store."""

from collections.abc import AsyncIterator, Awaitable, Callable

from ...domain.events import StoredEvent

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
