"""What a durable function asks for when it calls a step, as the run records that."""

from enum import StrEnum
from functools import lru_cache
from typing import NamedTuple

from ..values import JsonObject, decode, encode, fingerprint
from .graph import TaskNode, build_step_node
from .retry import STORED_DEFINITION
from .workflow import TaskDefinition

MAX_STEPS = 100_000
"""How many steps one run may have."""

PATCHED = "patched"
"""The name of the steps that record a patch."""


class StepKind(StrEnum):
    """What a step does."""

    CALL = "call"
    SLEEP = "sleep"
    SIGNAL = "signal"
    EVENT = "event"
    CHILD = "child"
    START = "start"
    """It starts a run that goes its own way."""
    VALUE = "value"
    """It only records a value that the function has made, such as the time."""


class StepCall(NamedTuple):
    """One call of a step. Its arguments are the step's whole context."""

    kind: StepKind
    arguments: JsonObject
    digest: str
    """With the step's name, this is what a replay must ask for again."""
    definition: JsonObject | None = None
    """The keys of its task. None means those of the run's previous step of this name and kind."""
    plan: str | None = None
    """For a step that starts a run: the digest of its definition, unless it goes by its name."""
    occurrence: int = 0
    """It tells apart the function's calls that have the same name and digest."""
    exception: JsonObject | None = None
    """Once it has failed with a class in its `raises`: what that exception is made from."""

    @classmethod
    def of(
        cls,
        kind: str,
        arguments: JsonObject | None = None,
        definition: JsonObject | None = None,
        plan: str | None = None,
        occurrence: int = 0,
        exception: JsonObject | None = None,
    ) -> "StepCall":
        """Return a call, given its stored fields."""
        arguments = arguments or {}
        digest = fingerprint([str(kind), arguments])
        return cls(StepKind(kind), arguments, digest, definition, plan, occurrence, exception)


def step_node(name: str, definition: JsonObject) -> TaskNode:
    """Return the node of the steps that have a definition, or raise `ValueError`."""
    return _node_of_text(name, encode(definition))


@lru_cache(maxsize=1024)
def _node_of_text(name: str, text: str) -> TaskNode:
    return build_step_node(
        name, TaskDefinition.model_validate(decode(text), context=STORED_DEFINITION)
    )
