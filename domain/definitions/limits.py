"""A limit that tasks share, across runs and workers."""

import re
from typing import Annotated, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ..errors import InputError
from ..fields import Count, Model, Name, Text
from ..times import parse_duration
from ..wording import quote

_RATE = re.compile(r"\s*([0-9]{1,9})\s*(?:/|per\s)\s*(.+)", re.IGNORECASE)


class Bounds(NamedTuple):
    """A limit in numbers: so many at once, and so many starts in a period. 0 means no bound."""

    concurrency: int
    starts: int
    period: float


def _rate(text: str) -> tuple[int, float]:
    try:
        if (found := _RATE.fullmatch(text)) and int(found[1]):
            period = parse_duration(found[2] if found[2][0].isdigit() else f"1{found[2]}")
            if period >= 0.001:
                return int(found[1]), period
    except InputError:
        pass
    raise ValueError(f"{quote(text)} is not a rate. Write one such as 10/s, 500/hour or 3/10min")


def _is_rate(text: str) -> str:
    _rate(text)
    return text


class Limit(Model):
    """At most so many attempts at once, or so many begun in a time, or both."""

    name: Name = Field(description="Tasks with the same name share the limit.")
    concurrency: Count | None = None
    rate: Annotated[str, BeforeValidator(str), AfterValidator(_is_rate)] | None = None
    per: Text | None = Field(None, description="A context key. Each value has a limit of its own.")

    @model_validator(mode="after")
    def _bounds_something(self) -> Self:
        if not (self.concurrency or self.rate):
            raise ValueError('it needs a "concurrency", a "rate" or both')
        return self

    @property
    def bounds(self) -> Bounds:
        """Return its numbers."""
        return Bounds(self.concurrency or 0, *(_rate(self.rate) if self.rate else (0, 0)))

    def __str__(self) -> str:
        parts = (self.concurrency and f"{self.concurrency} at once", self.rate)
        bounds = " and ".join(str(part) for part in parts if part)
        return f'"{self.name}" ({bounds}{f" for each {self.per}" if self.per else ""})'
