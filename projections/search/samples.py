"""Some runs, counted by their traits: inputs, tags, versions, hosts and times."""

from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Literal, NamedTuple

from ...domain.values import encode, is_number
from ..stream_row import StreamRow
from ..task_notes import hosts_by_task
from ..terms import INPUT, TAG, named_values
from .significance import Share

Kind = Literal["input", "tag", "version", "host", "time"]

_LARGEST_NUMBER = 1e300


class Attribute(NamedTuple):
    """Something that a run may have a value of. A host's name is that of the task it ran."""

    kind: Kind
    name: str


VERSION = Attribute("version", "version")
TIME = Attribute("time", "created_at")
ANY_HOST = Attribute("host", "")


class Traits(NamedTuple):
    """What one run has. Values are JSON, so that 1, "1" and true stay apart."""

    values: list[tuple[Attribute, str]]
    numbers: dict[Attribute, float]


def traits_of(row: StreamRow) -> Traits:
    """Return the traits of a run."""
    values = []
    numbers = {TIME: float(row.created_at or 0)}
    for name, value in named_values(row.terms, INPUT).items():
        attribute = Attribute("input", name)
        values.append((attribute, encode(value)))
        if is_number(value) and abs(value) < _LARGEST_NUMBER:
            numbers[attribute] = value
    for name, value in named_values(row.terms, TAG).items():
        values.append((Attribute("tag", name), encode(value)))
    if row.version:
        values.append((VERSION, encode(row.version)))
    hosts = hosts_by_task(row.hosts)
    values += [(Attribute("host", task), encode(host)) for task, host in hosts.items()]
    values += [(ANY_HOST, encode(host)) for host in set(hosts.values())]
    return Traits(values, numbers)


class Sample:
    """How many runs have each value, and each range of numbers."""

    def __init__(self, runs: Iterable[Traits]) -> None:
        self.size = 0
        self.values = Counter[tuple[Attribute, str]]()
        self.attributes = Counter[Attribute]()
        """How many runs have any value of each attribute."""
        self.numbers: defaultdict[Attribute, list[float]] = defaultdict(list)
        for run in runs:
            self.size += 1
            self.values.update(run.values)
            self.attributes.update({attribute for attribute, _ in run.values})
            for attribute, number in run.numbers.items():
                self.numbers[attribute].append(number)
        for numbers in self.numbers.values():
            numbers.sort()

    def with_value(self, attribute: Attribute, value: str) -> Share:
        """Return the share of a value. A host counts only among the runs that ran the task."""
        total = self.attributes[attribute] if attribute.kind == "host" else self.size
        return Share(self.values[attribute, value], total)

    def lacking(self, attribute: Attribute) -> Share:
        """Return the share of the runs that have no value of an attribute."""
        return Share(self.size - self.attributes[attribute], self.size)

    def in_range(self, attribute: Attribute, low: float, high: float) -> Share:
        """Return the share of the numbers from `low` to `high`, both included."""
        numbers = self.numbers.get(attribute, ())
        return Share(bisect_right(numbers, high) - bisect_left(numbers, low), self.size)
