"""The stored definition of a reactor. Its graphs and polling functions are code, so not stored."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from ..fields import Count, Model, Name, PositiveDuration, Text, lower_case

MAX_ACCUMULATOR_SIZE = 10_000
"""The maximum number of values in a batch or a window."""


class AccumulatorDefinition(Model):
    """How an accumulator turns the values that it receives into the value that graphs read."""

    kind: Literal["passthrough", "stream", "polling", "batch", "state"] = "passthrough"
    size: Annotated[Count, Field(le=MAX_ACCUMULATOR_SIZE)] = MAX_ACCUMULATOR_SIZE
    interval: PositiveDuration | None = None
    key: Text | None = None


class ReactorDefinition(Model):
    """A reactor's accumulators, and the conditions under which the reactor fires."""

    accumulators: Annotated[dict[Name, AccumulatorDefinition], Field(min_length=1)]
    when: Annotated[Literal["any", "all"], BeforeValidator(lower_case)] = "any"
    inputs: Annotated[Literal["latest", "sequential"], BeforeValidator(lower_case)] = "latest"
