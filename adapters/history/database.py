"""Puts the parts of the history database together."""

from ..history_url import HistoryUrl
from .index import SqlHistoryIndex
from .reader import SqlHistoryReader
from .remover import SqlHistoryRemover
from .search import SqlHistorySearch
from .session import SqlSession
from .writer import SqlHistoryWriter


class SqlHistoryDatabase:
    """All ports of one namespace's part of one database. It belongs to one event loop."""

    def __init__(self, url: HistoryUrl, namespace: str) -> None:
        self._session = SqlSession(url, namespace)
        self.label = url.label
        self.reader = SqlHistoryReader(self._session)
        self.index = SqlHistoryIndex(self._session)
        self.search = SqlHistorySearch(self._session)
        self.writer = SqlHistoryWriter(self._session, namespace)
        self.remover = SqlHistoryRemover(self._session)

    async def identity(self, create: bool = False) -> str | None:
        return await self._session.identity(create)

    def close(self) -> None:
        self._session.close()
