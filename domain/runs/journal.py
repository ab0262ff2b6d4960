"""A durable function's journal: what it asked for and what it was told, in recorded order.

A replay that is told the same things in the same order asks for the same steps. The journal is an
index of the run's events, and is not stored. Its entries are immutable, so a worker may keep them.
"""

from collections import OrderedDict
from collections.abc import Hashable
from datetime import datetime
from typing import NamedTuple

from ..definitions.steps import StepCall
from ..failures import Error
from ..statuses import TaskStatus
from ..values import Json, JsonObject
from .task import Task


class CallEntry(NamedTuple):
    """The function called a step. One that only records a value has no outcome but `value`."""

    position: int
    time: datetime
    step: str
    name: str
    """The step's name without its function and its index, such as `charge`."""
    call: StepCall
    value: Json = None


class OutcomeEntry(NamedTuple):
    """A step ended."""

    position: int
    time: datetime
    step: str
    status: TaskStatus
    result: Json = None
    error: Error | None = None
    exception: JsonObject | None = None


class CancelEntry(NamedTuple):
    """The run's cancellation reached the function."""

    position: int
    time: datetime


Entry = CallEntry | OutcomeEntry | CancelEntry


class Numbers:
    """Hands out the lowest free number for each key. A fork's kept steps may leave gaps."""

    def __init__(self) -> None:
        self._taken: set[tuple[Hashable, int]] = set()
        self._free_from: dict[Hashable, int] = {}

    def lowest_free(self, key: Hashable) -> int:
        """Return the number that the next of a key gets."""
        number = self._free_from.get(key, 0)
        while (key, number) in self._taken:
            number += 1
        if number:
            self._free_from[key] = number
        return number

    def take(self, key: Hashable, number: int) -> None:
        """Note that a number is in use."""
        self._taken.add((key, number))

    def free(self, key: Hashable, number: int) -> None:
        """Undo `take`."""
        self._taken.discard((key, number))
        self._free_from.pop(key, None)


class Journal:
    """The journal of one function, with the indexes of its steps."""

    def __init__(self, function: str) -> None:
        self.function = function
        self.entries: list[Entry] = []
        self.steps: list[Task] = []
        """In the order of their calls."""
        self.unfinished: dict[str, Task] = {}
        self.startable: OrderedDict[str, None] = OrderedDict()
        """The enqueued steps that run in the function's own process."""
        self.is_cancelled = False
        self.numbers = Numbers()
        """The indexes by name, and the occurrences by name and digest."""

    def unfinished_in_order(self) -> list[Task]:
        """Return the steps that have not ended, in the order of their calls."""
        return sorted(self.unfinished.values(), key=lambda step: step.decided_position)

    def has_moved_since(self, position: int) -> bool:
        """Return whether any step has been called, has started or has ended after a position."""
        if self.entries and self.entries[-1].position > position:
            return True
        return any(step.started_position > position for step in self.unfinished.values())
