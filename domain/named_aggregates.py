"""A stream that holds any number of aggregates of one class, by name."""

from typing import Generic, TypeVar

from .aggregate import Aggregate
from .stream import StreamState

_A = TypeVar("_A", bound=Aggregate)


class NamedAggregates(StreamState, Generic[_A]):
    """The base of the states of sources and of packages."""

    def __init__(self, stream_id: str, aggregate_class: type[_A], audit_key: bytes | None) -> None:
        super().__init__(stream_id, audit_key)
        self._aggregate_class = aggregate_class
        self.by_name: dict[str, _A] = {}

    def __getitem__(self, name: str) -> _A:
        """Return an aggregate. One that has no event yet is in its initial state."""
        if name not in self.by_name:
            self.by_name[name] = self._new(self._aggregate_class, name)
        return self.by_name[name]

    def _aggregate(self, name: str) -> Aggregate | None:
        return self[name] if name else None
