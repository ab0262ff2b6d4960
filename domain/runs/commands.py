"""The requests that a run decides into events, or refuses."""

from typing import Any

from pydantic import InstanceOf, SkipValidation

from ..definitions.plan import Plan
from ..failures import Error
from ..fields import Model
from ..values import JsonObject


class Command(Model):
    """A request to one run. Users' values in it have already been admitted as JSON."""


class CreateRun(Command):
    """Create the run. `kept` holds, by task, what a fork takes over; for the rest see the event."""

    plan: InstanceOf[Plan]
    input: SkipValidation[JsonObject]
    key: str | None = None
    parent: JsonObject | None = None
    origin: JsonObject | None = None
    changes: SkipValidation[list[JsonObject] | None] = None
    key_seed: str | None = None
    cause: JsonObject | None = None
    trace: str | None = None
    signals: SkipValidation[list[JsonObject] | None] = None
    renewed: SkipValidation[JsonObject | None] = None
    kept: SkipValidation[dict[str, JsonObject]] = {}  # noqa: RUF012  # pydantic copies it.


class StartRun(Command):
    """Take up a pending run."""


class PauseRun(Command):
    """Pause the run. `relayed` is the position of the parent's pause that this one passes on."""

    relayed: int | None = None


class ResumeRun(Command):
    """Resume the run; with `retry`, give fresh attempts to what failed in this pause."""

    retry: bool = False
    relayed: int | None = None


class CancelRun(Command):
    """End the run at once."""


class SignalRun(Command):
    """Give the run a signal. One with the same name and `key` as an earlier one is dropped."""

    name: str
    payload: Any = None
    key: str | None = None


class WakeRun(Command):
    """Act on the run's timeout, if it has passed."""


class AdmitTask(Command):
    """Let a task go on that was blocked at position `ticket`: its limit has given it a place."""

    task: str
    blocked_position: int


class StartTask(Command):
    """Take an enqueued task for a worker. `body` is given if the worker's is not the pinned one."""

    task: str
    worker: str
    body: JsonObject | None = None


class CompleteTask(Command):
    """Report the result of the attempt that `holder` began at position `started`."""

    task: str
    started_position: int
    holder: str | None = None
    result: Any
    nodes: list[str] | None = None


class FailTask(Command):
    """Report the failure of that attempt. `classes` names the exception's class and its bases."""

    task: str
    started_position: int
    holder: str | None = None
    error: InstanceOf[Error]
    classes: tuple[str, ...] = ()
    nodes: list[str] | None = None
    retry_after: float | None = None
    renewed: SkipValidation[JsonObject | None] = None


class AbandonTask(Command):
    """Report that nobody will ever answer for that attempt."""

    task: str
    started_position: int
    holder: str


class WakeTask(Command):
    """Act on a task's timer, if it is due."""

    task: str
