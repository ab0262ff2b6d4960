"""Finds the traits that set a group of runs apart from the others.

A trait is named only if it is clearly more common in the group, and if chance would hardly give
that. Since many traits are tried, each one's chance is multiplied by their number (Bonferroni).
So of a hundred reports on failures that are truly random, at most about one names anything.
"""

import math
import statistics
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ...domain.times import format_time
from ...domain.values import Json, decode
from ..stream_row import from_microseconds
from .findings import Relation, Trait
from .samples import ANY_HOST, TIME, Attribute, Sample, Traits
from .significance import Share, log_chance

_FALSE_ALARMS = 0.01
_MIN_RUNS = 3
_MIN_GAP = 0.1
_MAX_TRAITS = 6
# Of two ways to say much the same, the plainer is preferred unless its gap is this much smaller.
_SLACK = 0.03
# A number that rises or falls with time, as an id does, says nothing that the time does not.
_MAX_CORRELATION_WITH_TIME = 0.8


class _Candidate(NamedTuple):
    attribute: Attribute
    relation: Relation
    value: Json
    here: Share
    elsewhere: Share
    tries: float = 1
    """Of how many like it this is the best."""

    @property
    def gap(self) -> float:
        return self.here.fraction - self.elsewhere.fraction


class Population:
    """A fair sample of one workflow's runs in some time, in which the groups have their part."""

    def __init__(self, runs: Sequence[Traits], groups: int) -> None:
        self.sample = Sample(runs)
        self.false_alarms = _FALSE_ALARMS / groups
        self.like_time = {one for one in self.sample.numbers if _follows_time(one, runs)}
        self.recurring_values = sum(runs >= _MIN_RUNS for runs in self.sample.values.values())


class Comparison:
    """One group against a population, less `its_part` of that."""

    def __init__(self, group: Sample, population: Population, its_part: Sample) -> None:
        self._group = group
        self._population = population
        self._all = population.sample
        self._its_part = its_part
        self.others = self._all.size - its_part.size

    def traits(self, task: str | None) -> list[Trait]:
        """Return what sets the group apart, the clearest first. It failed in `task`, if in any."""
        if self._group.size < _MIN_RUNS or not self.others:
            return []
        host = Attribute("host", task) if task else ANY_HOST
        values = list(self._values(host))
        rest = [*self._absences(), *self._ranges()]
        tries = self._population.recurring_values + len(values) + len(rest)
        bar = math.log(self._population.false_alarms / tries)

        def stands_out(one: _Candidate) -> bool:
            if one.here.having < _MIN_RUNS or one.gap < _MIN_GAP or not one.elsewhere.total:
                return False
            return log_chance(one.here, one.elsewhere) + math.log(one.tries) < bar

        found = list(filter(stands_out, values))
        for candidate in filter(stands_out, rest):
            said = sum(one.gap for one in found if one.attribute == candidate.attribute)
            if candidate.gap > said + _SLACK:
                found = [one for one in found if one.attribute != candidate.attribute]
                found.append(candidate)
        found.sort(key=lambda one: (-one.gap, one.attribute, str(one.value)))
        return [_as_trait(one) for one in found[:_MAX_TRAITS]]

    def _values(self, host: Attribute) -> Iterator[_Candidate]:
        for (attribute, value), runs in self._group.values.items():
            if runs >= _MIN_RUNS and (attribute.kind != "host" or attribute == host):
                in_all = self._all.with_value(attribute, value)
                elsewhere = in_all.without(self._its_part.with_value(attribute, value))
                here = self._group.with_value(attribute, value)
                yield _Candidate(attribute, "is", decode(value), here, elsewhere)

    def _absences(self) -> Iterator[_Candidate]:
        for attribute in self._all.attributes:
            if attribute.kind in ("input", "tag"):
                elsewhere = self._all.lacking(attribute).without(self._its_part.lacking(attribute))
                yield _Candidate(
                    attribute, "absent", None, self._group.lacking(attribute), elsewhere
                )

    def _ranges(self) -> Iterator[_Candidate]:
        for attribute, numbers in self._group.numbers.items():
            if attribute in self._population.like_time:
                continue
            low, high = self._best_range(attribute, sorted(set(numbers)))
            closed = self._range(attribute, "between", low, high)
            open_ended = [
                self._range(attribute, "at_least", low, math.inf),
                self._range(attribute, "at_most", -math.inf, high),
            ]
            best = max(open_ended, key=lambda one: one.gap)
            yield best if best.gap >= closed.gap - _SLACK else closed

    def _best_range(self, attribute: Attribute, numbers: Sequence[float]) -> tuple[float, float]:
        """Return the two of some numbers between which the gap is widest."""
        best = (-math.inf, numbers[0], numbers[0])
        lowest = (math.inf, numbers[0])
        for number in numbers:
            gap_so_far = self._gap(attribute, -math.inf, number)
            lowest = min(lowest, (gap_so_far - self._gap(attribute, number, number), number))
            best = max(best, (gap_so_far - lowest[0], lowest[1], number))
        return best[1:]

    def _gap(self, attribute: Attribute, low: float, high: float) -> float:
        here, elsewhere = self._shares(attribute, low, high)
        return here.fraction - elsewhere.fraction

    def _shares(self, attribute: Attribute, low: float, high: float) -> tuple[Share, Share]:
        in_all = self._all.in_range(attribute, low, high)
        elsewhere = in_all.without(self._its_part.in_range(attribute, low, high))
        return self._group.in_range(attribute, low, high), elsewhere

    def _range(
        self, attribute: Attribute, relation: Relation, low: float, high: float
    ) -> _Candidate:
        ends: list[Json] = [end for end in (low, high) if math.isfinite(end)]
        if attribute == TIME:
            ends = [format_time(from_microseconds(int(end))) for end in ends]
        value = ends if relation == "between" else ends[0]
        # Any two runs could have been the ends of the range.
        tries = (self._group.size + self.others) ** 2 / 2
        return _Candidate(attribute, relation, value, *self._shares(attribute, low, high), tries)


def _follows_time(attribute: Attribute, runs: Sequence[Traits]) -> bool:
    if attribute == TIME:
        return False
    pairs = [
        (run.numbers[TIME], run.numbers[attribute]) for run in runs if attribute in run.numbers
    ]
    try:
        times, numbers = zip(*pairs, strict=True)
        return abs(statistics.correlation(times, numbers)) > _MAX_CORRELATION_WITH_TIME
    except (statistics.StatisticsError, OverflowError, ValueError):  # They are all the same.
        return False


def _as_trait(candidate: _Candidate) -> Trait:
    kind, name = candidate.attribute
    return Trait(
        kind=kind,
        name="host" if kind == "host" else name,
        value=candidate.value,
        here=round(candidate.here.fraction, 4),
        elsewhere=round(candidate.elsewhere.fraction, 4),
        relation=candidate.relation,
    )
