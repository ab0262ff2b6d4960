"""All ports of one store."""

from datetime import datetime
from typing import Protocol

from .catalog import Catalog
from .event_store import EventStore
from .external_stream import ExternalStream
from .feed import Feed
from .leases import Leases
from .limits import Limits
from .maintenance import Maintenance
from .notifications import Notifications
from .outbox import Outbox
from .run_index import RunIndex
from .work_queue import WorkQueue


class Store(Protocol):
    """One namespace of one Redis. It belongs to one event loop."""

    @property
    def partitions(self) -> int:
        """Return how many partitions the runs are spread over."""

    @property
    def audit_key(self) -> bytes | None:
        """Return the key of the hash chain, if it has one."""

    @property
    def events(self) -> EventStore:
        """Return the streams."""

    @property
    def catalog(self) -> Catalog:
        """Return the definitions."""

    @property
    def index(self) -> RunIndex:
        """Return the index of runs."""

    @property
    def queue(self) -> WorkQueue:
        """Return the queues."""

    @property
    def outbox(self) -> Outbox:
        """Return the timers and the outbox."""

    @property
    def limits(self) -> Limits:
        """Return the limits."""

    @property
    def leases(self) -> Leases:
        """Return the leases."""

    @property
    def notifications(self) -> Notifications:
        """Return the hints."""

    @property
    def feed(self) -> Feed:
        """Return the feed."""

    @property
    def maintenance(self) -> Maintenance:
        """Return the work on the whole namespace."""

    def partition_of(self, run: str) -> int:
        """Return the partition that holds a run."""

    def now(self, partition: int) -> datetime:
        """Return the time by the store's clock."""

    async def open(self, writing: bool) -> None:
        """Check, once, that the namespace can be used. All else comes after this."""

    def external_stream(self, url: str | None, key: str) -> ExternalStream:
        """Return a stream on another server, or with no URL on this one."""

    def twin(self) -> "Store":
        """Return the same store with connections of its own, for another event loop."""

    async def close(self) -> None:
        """Close the connections."""
