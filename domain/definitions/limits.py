"""Concurrency and rate limits that tasks share across runs and workers."""

import re
from typing import Annotated, Any, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, model_validator

from ..errors import InputError
from ..fields import Count, Model, Name, Text
from ..times import parse_duration
from ..wording import quote

_RATE = re.compile(r"\s*([0-9]{1,9})\s*(?:/|per\s)\s*(.+)", re.IGNORECASE)
_MIN_PERIOD_SECONDS = 0.001


class LimitBounds(NamedTuple):
    """`concurrency` attempts at once, and `starts` in `period` seconds. 0 means no limit."""

    concurrency: int
    starts: int
    period: float


def parse_rate(text: str) -> tuple[int, float]:
    """Return the starts and the period in seconds of a rate such as `10/s` or `3/10min`."""
    match = _RATE.fullmatch(text)
    if not match:
        raise _invalid_rate_error(text)
    starts = int(match[1])
    period_text = match[2]
    if not period_text[0].isdigit():
        period_text = f"1{period_text}"
    try:
        period = parse_duration(period_text)
    except InputError:
        raise _invalid_rate_error(text) from None
    if starts == 0 or period < _MIN_PERIOD_SECONDS:
        raise _invalid_rate_error(text)
    return starts, period


def _invalid_rate_error(text: str) -> ValueError:
    return ValueError(f"{quote(text)} is not a rate. Write one such as 10/s, 500/hour or 3/10min")


def _check_rate(text: str) -> str:
    parse_rate(text)
    return text


class LimitOverride(NamedTuple):
    """What an operator has put in place of a limit's bounds. None keeps the declared one."""

    concurrency: int | None = None
    rate: str | None = None

    @classmethod
    def checked(cls, concurrency: object, rate: object) -> "LimitOverride":
        """Return an override of one bound or of both, or raise `InputError`."""
        if concurrency is None and rate is None:
            raise InputError("give a concurrency, a rate or both.")
        if concurrency is not None and (type(concurrency) is not int or concurrency < 1):
            raise InputError(f"a concurrency is 1 or more, not {quote(concurrency)}.")
        return cls(concurrency, None if rate is None else checked_rate(rate))


def checked_rate(rate: object) -> str:
    """Return a rate that a user gave, or raise `InputError`."""
    try:
        return _check_rate(str(rate)).strip()
    except ValueError as error:
        raise InputError(f"{error}.") from None


def declared_name(limit: str) -> str:
    """Return the name in the definition. Under `per`, a limit's own name also has a digest."""
    return limit.partition(":")[0]


class Limit(Model):
    """A limit on how many attempts run at once, on how many start in a period, or on both."""

    name: Name = Field(description="Tasks that give the same name share the limit.")
    concurrency: Count | None = None
    rate: Annotated[str, BeforeValidator(str), AfterValidator(_check_rate)] | None = None
    per: Text | None = Field(None, description="A context key. Each value has its own limit.")

    @model_validator(mode="after")
    def _require_concurrency_or_rate(self) -> Self:
        if not (self.concurrency or self.rate):
            raise ValueError('it needs a "concurrency", a "rate" or both')
        return self

    @property
    def bounds(self) -> LimitBounds:
        """Return the limit as numbers."""
        concurrency = self.concurrency or 0
        if not self.rate:
            return LimitBounds(concurrency, starts=0, period=0)
        starts, period = parse_rate(self.rate)
        return LimitBounds(concurrency, starts, period)

    def __str__(self) -> str:
        parts = []
        if self.concurrency:
            parts.append(f"{self.concurrency} at once")
        if self.rate:
            parts.append(self.rate)
        summary = " and ".join(parts)
        if self.per:
            summary += f" for each {self.per}"
        return f'"{self.name}" ({summary})'


def in_claiming_order(limits: tuple[Limit, ...]) -> tuple[Limit, ...]:
    """Return limits in the one order in which all tasks take them, which rules out a deadlock.

    Those with `per` come first, so that a task whose own value is full holds no shared place.
    """
    return tuple(sorted(limits, key=lambda limit: (limit.per is None, limit.name)))


def _parse_limits(value: Any) -> Limit | tuple[Limit, ...] | None:
    # Choosing the branch of the union here gives one clear error, not one for each branch.
    if not isinstance(value, list | tuple):
        return None if value is None else Limit.model_validate(value)
    limits = TypeAdapter(tuple[Limit, ...]).validate_python(value)
    names = [limit.name for limit in limits]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f'it lists "{name}" twice. Give each limit its own name')
    if len(limits) > 1:
        return limits
    return limits[0] if limits else None  # This is the form that every release reads.


LimitField = Annotated[Limit | tuple[Limit, ...] | None, BeforeValidator(_parse_limits)]
