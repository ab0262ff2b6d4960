"""What passes between a durable function and its execution."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ...domain.definitions.plan import Plan
from ...domain.definitions.steps import StepCall
from ...domain.runs.journal import OutcomeEntry
from ...domain.values import Json, JsonObject
from ..code.bodies import Body
from ..code.registry import CodeBundle


class Unloaded(BaseException):
    """Is raised in a durable function that leaves its worker. It will run again from the top."""


class Restart(BaseException):
    """Is raised by `ctx.restart`, and carries the successor's input out of the function."""

    def __init__(self, input: JsonObject) -> None:
        super().__init__()
        self.input = input


class Place(NamedTuple):
    """A line of a user's program."""

    file: str
    line: int


class ChildCode(NamedTuple):
    """A workflow that a step starts, if the function has given it as an object."""

    plan: Plan
    bundle: CodeBundle


@dataclass(slots=True, eq=False)
class Call:
    """One call of a step in this execution. It may turn out to be recorded already."""

    name: str
    request: StepCall
    place: Place | None = None
    body: Body | None = None
    child: ChildCode | None = None
    has_arguments: Callable[[JsonObject], bool] | None = None
    """Tells whether other JSON stands for the same arguments.

    It may, if a set has another order, a model has gained a default, or a key has been rotated.
    """
    value: Json = None
    """For a step that only records a value: that."""
    future: "asyncio.Future[OutcomeEntry] | None" = None
    step: str | None = None
    """The name of its task, once that is known."""

    @property
    def key(self) -> tuple[str, str]:
        """Return what it has in common with the calls that are the same."""
        return self.name, self.request.digest
