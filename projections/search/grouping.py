"""Counts runs by what they share. While it is being counted, a group is the JSON of its value."""

from collections import Counter
from dataclasses import dataclass
from typing import Self

from ...domain.errors import InputError
from ...domain.times import format_time
from ...domain.values import Json, decode, encode, escape_surrogates
from ...domain.wording import quote
from ..record import JsonRecord
from ..stream_row import StreamRow, from_microseconds
from ..terms import FAILED_TASK, INPUT, TAG, split_terms

NO_VALUE = encode(None)
"""The group of the runs that have nothing to be grouped by."""

_FIELDS = {"workflow": "workflow", "status": "status", "error": "error_code", "version": "version"}
_PERIODS = {"minute": 60 * 10**6, "hour": 3600 * 10**6, "day": 86400 * 10**6}
_MAX_KEY_LENGTH = 200


@dataclass(frozen=True, slots=True)
class Group(JsonRecord):
    """How many runs have one value. That is None for the runs that have none."""

    group: Json
    count: int


@dataclass(frozen=True)
class Grouping:
    """What runs are grouped by. One field is set or, to count them all as one group, none."""

    field: str | None = None
    """A field of `StreamRow`."""
    period: int | None = None
    """The microseconds in each span of creation times."""
    term_prefixes: tuple[str, ...] = ()
    """The rest of a term that begins with one of these is a group. A run may be in several."""

    @classmethod
    def by(cls, name: object) -> Self:
        """Return the grouping that a user named. Any other name is a tag's or an input's."""
        if not (isinstance(name, str) and 0 < len(name) <= _MAX_KEY_LENGTH):
            raise InputError(
                f"runs cannot be grouped by {quote(name)}. Name a tag, a key of the input, or one "
                f"of {', '.join([*_FIELDS, 'failed-task', *_PERIODS])}."
            )
        if name in _FIELDS:
            return cls(field=_FIELDS[name])
        if name in _PERIODS:
            return cls(period=_PERIODS[name])
        if name in ("failed-task", "failed_task"):
            return cls(term_prefixes=(FAILED_TASK,))
        key = encode(escape_surrogates(name))
        return cls(term_prefixes=(f"{TAG}{key}=", f"{INPUT}{key}="))

    @property
    def is_by_name(self) -> bool:
        """Return whether runs are grouped by a tag, or by a key of their input."""
        return bool(self.term_prefixes) and FAILED_TASK not in self.term_prefixes

    def groups_of(self, row: StreamRow) -> list[str]:
        """Return the groups that a run is in."""
        if self.term_prefixes:
            return self.groups_in(row.terms)
        if self.period:
            return [encode((row.created_at or 0) // self.period)]
        return [encode(getattr(row, self.field))] if self.field else [NO_VALUE]

    def groups_in(self, terms: str) -> list[str]:
        """Return the groups that some terms stand for."""
        groups = [
            term.removeprefix(prefix)
            for term in split_terms(terms)
            for prefix in self.term_prefixes
            if term.startswith(prefix)
        ]
        return groups or [NO_VALUE]

    def rows(self, counts: Counter[str]) -> list[Group]:
        """Return the groups, the largest first. Periods are in order, each named by its start."""
        if period := self.period:
            numbers = sorted((int(group), runs) for group, runs in (+counts).items())
            return [
                Group(format_time(from_microseconds(number * period)), runs)
                for number, runs in numbers
            ]
        ordered = sorted((+counts).items(), key=lambda pair: (-pair[1], pair[0]))
        return [Group(decode(group), runs) for group, runs in ordered]
