"""Puts the parts of the store together."""

import asyncio
from datetime import datetime

from ..settings import Settings
from .catalog import RedisCatalog
from .compatibility import check_namespace, check_servers
from .event_store import RedisEventStore
from .external_stream import RedisExternalStream
from .feed import RedisFeed
from .health import RedisServerHealth
from .index import RedisRunIndex
from .leases import RedisLeases
from .limits import RedisLimits
from .locators import Locator, UrlLocator
from .maintenance import RedisMaintenance
from .namespace import RedisNamespace
from .notifications import RedisNotifications
from .outbox import RedisOutbox
from .queue import RedisQueue
from .router import ConnectionRouter
from .urls import parse_url


class RedisStore:
    """One namespace of one Redis, for one event loop."""

    def __init__(self, settings: Settings, locator: Locator) -> None:
        self.namespace = namespace = RedisNamespace(settings, ConnectionRouter(locator))
        self.audit_key = settings.audit_key
        self.events = RedisEventStore(namespace)
        self.catalog = RedisCatalog(namespace)
        self.index = RedisRunIndex(namespace)
        self.queue = RedisQueue(namespace)
        self.outbox = RedisOutbox(namespace)
        self.limits = RedisLimits(namespace)
        self.leases = RedisLeases(namespace)
        self.notifications = RedisNotifications(namespace)
        self.feed = RedisFeed(namespace)
        self.maintenance = RedisMaintenance(namespace)
        self.health = RedisServerHealth(namespace)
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

    def external_stream(self, url: str | None, key: str) -> RedisExternalStream:
        locator = UrlLocator(parse_url(url)) if url else self.namespace.link.locator
        return RedisExternalStream(ConnectionRouter(locator), key)

    def twin(self) -> "RedisStore":
        twin = RedisStore(self.namespace.settings, self.namespace.link.locator)
        twin.namespace.divide(self.partitions)
        return twin

    async def close(self) -> None:
        await self.notifications.close()
        await self.namespace.link.close()
