"""The keys of a workflow that say when its runs begin: `priority`, `concurrency` and `debounce`."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    WithJsonSchema,
    model_validator,
)

from ..errors import InputError
from ..fields import Count, Model, PositiveDuration, Text, lower_case
from ..wording import quote

MAX_PRIORITY = 100
MIN_PRIORITY = -100

WhenFull = Literal["wait", "cancel_oldest", "reject"]

_PER = "A key of the input. Each of its values counts by itself."


def check_priority(priority: object) -> int:
    """Return a priority that a user gave, or raise `InputError`."""
    is_boolean = isinstance(priority, bool)
    if isinstance(priority, int) and not is_boolean and MIN_PRIORITY <= priority <= MAX_PRIORITY:
        return int(priority)
    raise InputError(
        f"a priority is a whole number from {MIN_PRIORITY} to {MAX_PRIORITY}, "
        f"not {quote(priority)}."
    )


def _require_bare_key(key: str) -> str:
    if "{{" in key:
        raise ValueError(f"it is the key itself, so write {quote(key.strip('{} '))}")
    return key


_InputKey = Annotated[Text, AfterValidator(_require_bare_key)]


class Concurrency(Model):
    """How many runs of a workflow may be under way at once, and what becomes of the others."""

    limit: Count
    per: _InputKey | None = Field(None, description=_PER)
    when_full: Annotated[WhenFull, BeforeValidator(lower_case)] = Field(
        "wait", description="Whether a further run waits, cancels the oldest, or is refused."
    )

    def __str__(self) -> str:
        return f"{self.limit:,} at once" + (f" for each {self.per}" if self.per else "")


class Debounce(Model):
    """Starts that follow each other within `period` give one run, with the last input."""

    period: PositiveDuration
    per: _InputKey | None = Field(None, description=_PER)
    max_wait: PositiveDuration | None = Field(
        None, description="The run begins this long after its first start, at the latest."
    )

    @model_validator(mode="after")
    def _require_room_for_a_period(self) -> Self:
        if self.max_wait and self.max_wait < self.period:
            raise ValueError('"max_wait" must be at least as long as "period"')
        return self


def _expand_concurrency(value: Any) -> Any:
    return value if isinstance(value, dict | Concurrency) else {"limit": value}


def _expand_debounce(value: Any) -> Any:
    return value if isinstance(value, dict | Debounce) else {"period": value}


Priority = Annotated[
    int,
    PlainValidator(check_priority),
    WithJsonSchema({"type": "integer", "minimum": MIN_PRIORITY, "maximum": MAX_PRIORITY}),
]
ConcurrencyField = Annotated[
    Concurrency, BeforeValidator(_expand_concurrency, json_schema_input_type=int | Concurrency)
]
DebounceField = Annotated[
    Debounce, BeforeValidator(_expand_debounce, json_schema_input_type=float | str | Debounce)
]
