"""Puts the parts of the store together."""

import asyncio
from datetime import datetime

from ..settings import Settings
from .admission import check_namespace, check_servers
from .agenda import RedisAgenda
from .catalog import RedisCatalog
from .feed import RedisFeed
from .index import RedisIndex
from .leases import RedisLeases
from .limits import RedisLimits
from .link import Link
from .locators import Locator, UrlLocator
from .log import RedisLog
from .namespace import Namespace
from .news import RedisNews
from .outside import RedisOutsideStream
from .queue import RedisQueue
from .upkeep import RedisUpkeep
from .urls import parse_url


class RedisStore:
    """One namespace of one Redis, for one event loop."""

    def __init__(self, settings: Settings, locator: Locator) -> None:
        self.namespace = namespace = Namespace(settings, Link(locator))
        self.audit_key = settings.audit_key
        self.log = RedisLog(namespace)
        self.catalog = RedisCatalog(namespace)
        self.index = RedisIndex(namespace)
        self.queue = RedisQueue(namespace)
        self.agenda = RedisAgenda(namespace)
        self.limits = RedisLimits(namespace)
        self.leases = RedisLeases(namespace)
        self.news = RedisNews(namespace)
        self.feed = RedisFeed(namespace)
        self.upkeep = RedisUpkeep(namespace)
        self._opening = asyncio.Lock()
        self._opened_for: set[bool] = set()

    @property
    def partitions(self) -> int:
        return len(self.namespace.keys)

    def partition_of(self, run: str) -> int:
        return self.namespace.partition_of(run)

    def now(self, partition: int) -> datetime:
        return self.namespace.now(partition)

    async def open(self, writing: bool) -> None:
        if writing in self._opened_for:
            return
        async with self._opening:
            if writing not in self._opened_for:
                await check_servers(self.namespace, writing)
                await check_namespace(self.namespace, writing)
                self._opened_for |= {False, writing}

    def outside_stream(self, url: str | None, key: str) -> RedisOutsideStream:
        locator = UrlLocator(parse_url(url)) if url else self.namespace.link.locator
        return RedisOutsideStream(Link(locator), key)

    def twin(self) -> "RedisStore":
        twin = RedisStore(self.namespace.settings, self.namespace.link.locator)
        twin.namespace.divide(self.partitions)
        return twin

    async def close(self) -> None:
        await self.news.close()
        await self.namespace.link.close()
