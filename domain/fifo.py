"""A queue that is never changed in place, so that undoing an event costs nothing."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from rpds import HashTrieMap

_T = TypeVar("_T")
_EMPTY: "HashTrieMap[int, Any]" = HashTrieMap()


@dataclass(frozen=True, slots=True)
class Fifo(Generic[_T]):
    """Members, oldest first."""

    _members: "HashTrieMap[int, _T]" = _EMPTY
    _first: int = 0

    def __len__(self) -> int:
        return len(self._members)

    def __iter__(self) -> Iterator[_T]:
        return (self._members[self._first + offset] for offset in range(len(self)))

    @property
    def oldest(self) -> _T:
        """Return the member at the front."""
        return self._members[self._first]

    def plus(self, member: _T) -> "Fifo[_T]":
        """Return the queue with one more at the back."""
        return Fifo(self._members.insert(self._first + len(self), member), self._first)

    def rest(self) -> "Fifo[_T]":
        """Return the queue without its oldest."""
        return Fifo(self._members.remove(self._first), self._first + 1)
