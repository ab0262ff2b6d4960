"""What a task can wait for: a signal, a published event, a duration or a time."""

from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    WithJsonSchema,
    model_validator,
)

from ..conversion import as_json
from ..fields import Model, Name, Text, check_name
from ..times import format_time, parse_duration, parse_time
from ..wording import quote
from .input_schema import SchemaField
from .placeholders import sole_key


class Wait(Model):
    """A signal with its schema and its prompt, or a published event and the values to match."""

    signal: Name | None = None
    schema_: SchemaField | None = Field(
        None,
        alias="schema",
        description="A JSON Schema for the payload, or a pydantic model as module:Name.",
    )
    prompt: Text | None = Field(
        None, description="The question to show. {{key}} is filled from the task's context."
    )
    event: Name | None = Field(None, description="The name of a published event.")
    match: Annotated[dict[str, Any], AfterValidator(as_json)] = Field(
        {}, description="Values that the event's payload must have. {{key}} reads the context."
    )

    @model_validator(mode="after")
    def _require_signal_or_event(self) -> Self:
        if (self.signal is None) == (self.event is None):
            raise ValueError('it needs either a "signal" or an "event"')
        if self.signal and self.match:
            raise ValueError('"match" is for an "event". A signal is sent to one run')
        if self.event and (self.schema_ is not None or self.prompt is not None):
            raise ValueError('"schema" and "prompt" are for a "signal", not for an "event"')
        return self


def _parse_wait(value: Any) -> str | Wait:
    # Choosing the branch of the union here gives one clear error, not one for each branch.
    if isinstance(value, str):
        return check_name(value)
    if not isinstance(value, dict | Wait):
        raise ValueError(
            "it must be a signal's name, {signal, schema, prompt} or {event, match}, "
            f"not {quote(value)}"
        )
    wait = Wait.model_validate(value)
    # The plain name is the form that every release reads.
    if wait.signal and wait.schema_ is None and wait.prompt is None:
        return wait.signal
    return wait


def _parse_sleep(value: Any) -> float | str:
    return str(value).strip() if sole_key(value) else parse_duration(value)


def _parse_sleep_until(value: Any) -> str:
    if sole_key(value):
        return str(value).strip()
    try:
        return format_time(parse_time(value))
    except ValueError as error:
        raise ValueError(f'{error} For a time from the context, write "{{{{key}}}}"') from None


WaitField = Annotated[str | Wait, BeforeValidator(_parse_wait)]
SleepField = Annotated[
    float | str, PlainValidator(_parse_sleep), WithJsonSchema({"type": ["number", "string"]})
]
"""Seconds, or a `{{key}}`."""
SleepUntilField = Annotated[
    str, PlainValidator(_parse_sleep_until), WithJsonSchema({"type": "string"})
]
"""A time as it is stored, or a `{{key}}`."""
