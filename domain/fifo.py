"""An immutable queue. An event that changes one is undone by going back to the old queue."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from rpds import HashTrieMap

_T = TypeVar("_T")
_EMPTY: "HashTrieMap[int, Any]" = HashTrieMap()


@dataclass(frozen=True, slots=True)
class Fifo(Generic[_T]):
    """A first-in, first-out queue. Its members are stored under consecutive indexes."""

    _members: "HashTrieMap[int, _T]" = _EMPTY
    _first_index: int = 0

    def __len__(self) -> int:
        return len(self._members)

    def __iter__(self) -> Iterator[_T]:
        return (self._members[self._first_index + offset] for offset in range(len(self)))

    @property
    def oldest(self) -> _T:
        """Return the member at the front."""
        return self._members[self._first_index]

    def appended(self, member: _T) -> "Fifo[_T]":
        """Return a new queue with `member` added at the back."""
        next_index = self._first_index + len(self)
        return Fifo(self._members.insert(next_index, member), self._first_index)

    def without_oldest(self) -> "Fifo[_T]":
        """Return a new queue without the oldest member."""
        return Fifo(self._members.remove(self._first_index), self._first_index + 1)
