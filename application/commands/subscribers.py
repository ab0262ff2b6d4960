"""The command that deletes a subscriber."""

from ...domain.errors import NotFoundError
from ...domain.wording import quote
from ..ports.feed import Feed
from ..queries.feed import subscriber_name
from ..session import StoreSession


class SubscriberCommands:
    """Manages subscribers' cursors. Subscribing creates one."""

    def __init__(self, session: StoreSession, feed: Feed) -> None:
        self._session = session
        self._feed = feed

    async def unsubscribe(self, name: str) -> None:
        """Delete a subscriber's cursors, or raise `NotFoundError`."""
        name = subscriber_name(name)
        await self._session.open()
        existed = False
        for partition in self._session.partitions:
            existed |= await self._session.read(self._feed.delete_cursor, partition, name)
        if not existed:
            raise NotFoundError(f"there is no subscriber named {quote(name)}.")
