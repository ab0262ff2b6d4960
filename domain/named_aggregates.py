"""A stream that holds any number of aggregates of one class, by name."""

from typing import Generic, TypeVar

from .aggregate import Aggregate
from .snapshots import Snapshot, SnapshotStream
from .values import JsonObject

_A = TypeVar("_A", bound=Aggregate)


class StreamRoot(Aggregate):
    """The aggregate of such a stream itself. Its only events are snapshots."""

    snapshot_position: int = 0

    class Event(Aggregate.Event):
        """An event of the whole stream."""

        allowed_from = frozenset({None})

    class SourcesSnapshot(Event, Snapshot):
        """The state of all sources."""

        TOPIC = "sources.snapshot"

    class PackagesSnapshot(Event, Snapshot):
        """The state of all packages."""

        TOPIC = "packages.snapshot"


class NamedAggregates(SnapshotStream, Generic[_A]):
    """The base of the states of sources and of packages."""

    by_name: dict[str, _A]

    def __init__(self, stream_id: str, aggregate_class: type[_A], audit_key: bytes | None) -> None:
        self._aggregate_class = aggregate_class
        super().__init__(stream_id, audit_key)

    def __getitem__(self, name: str) -> _A:
        """Return an aggregate. One that has no event yet is in its initial state."""
        if name not in self.by_name:
            self.by_name[name] = self._new(self._aggregate_class, name)
        return self.by_name[name]

    def _aggregate(self, name: str) -> Aggregate | None:
        return self[name] if name else self._root

    def _clear(self) -> None:
        self._root = self._new(StreamRoot, self.id)
        self.by_name = {}

    def _dump(self) -> JsonObject:
        aggregates = {
            name: {"version": one.version} | self._dump_one(one)
            for name, one in self.by_name.items()
            if one.version
        }
        return {self.id: aggregates}

    def _restore(self, state: JsonObject) -> None:
        for name, fields in state[self.id].items():
            self[name].version = fields["version"]
            self._restore_one(self[name], fields)

    def _dump_one(self, aggregate: _A) -> JsonObject:
        raise NotImplementedError

    def _restore_one(self, aggregate: _A, fields: JsonObject) -> None:
        raise NotImplementedError
