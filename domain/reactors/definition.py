"""What a reactor is told. Its graphs and polling functions are code, and are never stored."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from ..fields import Count, Model, Name, PositiveDuration, Text, lower_case

MAX_SIZE = 10_000
"""The most values in a batch or a window."""


class AccumulatorDefinition(Model):
    """How arrivals become the value that graphs see."""

    kind: Literal["passthrough", "stream", "polling", "batch", "state"] = "passthrough"
    size: Annotated[Count, Field(le=MAX_SIZE)] = MAX_SIZE
    interval: PositiveDuration | None = None
    key: Text | None = None


class ReactorDefinition(Model):
    """A reactor's accumulators, and when they fire it."""

    accumulators: Annotated[dict[Name, AccumulatorDefinition], Field(min_length=1)]
    when: Annotated[Literal["any", "all"], BeforeValidator(lower_case)] = "any"
    inputs: Annotated[Literal["latest", "sequential"], BeforeValidator(lower_case)] = "latest"
