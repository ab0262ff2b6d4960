"""Puts the parts of the Redis store together."""

from datetime import datetime

import anyio

from ..settings import Settings
from .catalog import RedisCatalog
from .checkpoints import RedisCheckpoints
from .compatibility import check_servers, open_namespace, raise_format, read_format
from .entity_index import RedisEntityIndex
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
from .output import RedisOutputs
from .publications import RedisStreamIndex, RedisWaiters
from .queue import RedisQueue
from .records import RedisRecords
from .retention import RedisRetention
from .router import ConnectionRouter
from .urls import parse_url


class RedisStore:
    """All ports of one namespace of one Redis. It belongs to one event loop."""

    def __init__(self, settings: Settings, locator: Locator) -> None:
        self._locator = locator
        self.audit_key = settings.audit_key
        self.namespace = RedisNamespace(settings, ConnectionRouter(locator))
        self.events = RedisEventStore(self.namespace)
        self.catalog = RedisCatalog(self.namespace)
        self.checkpoints = RedisCheckpoints(self.namespace)
        self.outputs = RedisOutputs(self.namespace)
        self.index = RedisRunIndex(self.namespace)
        self.queue = RedisQueue(self.namespace)
        self.outbox = RedisOutbox(self.namespace)
        self.limits = RedisLimits(self.namespace)
        self.stream_index = RedisStreamIndex(self.namespace)
        self.entities = RedisEntityIndex(self.namespace)
        self.waiters = RedisWaiters(self.namespace)
        self.leases = RedisLeases(self.namespace)
        self.notifications = RedisNotifications(self.namespace)
        self.feed = RedisFeed(self.namespace)
        self.maintenance = RedisMaintenance(self.namespace)
        self.retention = RedisRetention(self.namespace)
        self.records = RedisRecords(self.namespace)
        self.health = RedisServerHealth(self.namespace)
        self._open_lock = anyio.Lock()
        self._is_readable = False
        self._is_writable = False

    @property
    def partitions(self) -> int:
        return len(self.namespace.keys)

    async def read_format(self) -> int:
        return await read_format(self.namespace)

    async def raise_format(self, version: int) -> None:
        await raise_format(self.namespace, version)

    def partition_of(self, run: str) -> int:
        return self.namespace.partition_of(run)

    def now(self, partition: int) -> datetime:
        return self.namespace.now(partition)

    async def open(self, writing: bool) -> None:
        if self._is_open(writing):
            return
        async with self._open_lock:
            if self._is_open(writing):  # Another caller held the lock first.
                return
            await check_servers(self.namespace, writing)
            await open_namespace(self.namespace, writing)
            self._is_readable = True
            if writing:
                self._is_writable = True

    def external_stream(self, url: str | None, key: str) -> RedisExternalStream:
        locator = UrlLocator(parse_url(url)) if url else self._locator
        return RedisExternalStream(ConnectionRouter(locator), key)

    def clone(self) -> "RedisStore":
        twin = RedisStore(self.namespace.settings, self._locator)
        twin.namespace.set_partitions(self.partitions)
        return twin

    async def close(self) -> None:
        # Both steps shield themselves, so they complete even if the caller is being cancelled.
        await self.notifications.close()
        await self.namespace.router.close()

    def _is_open(self, writing: bool) -> bool:
        return self._is_writable if writing else self._is_readable
