"""The tasks of a run that wait for a signal, as an inbox shows them."""

import re
from dataclasses import dataclass
from datetime import datetime

from ..domain.definitions.placeholders import CONTEXT_KEY
from ..domain.runs.state import FoldedRun
from ..domain.runs.task import Task
from ..domain.values import MISSING, JsonObject, as_text
from ..domain.wording import shortened
from .record import JsonRecord

_MAX_VALUE_LENGTH = 2000


@dataclass(frozen=True)
class Waiting(JsonRecord):
    """A task that waits for a signal."""

    run: str
    workflow: str
    key: str | None
    task: str
    signal: str
    prompt: str | None
    schema: JsonObject | None
    """What the signal's payload must fit."""
    since: datetime
    deadline: datetime | None
    """When the task's timeout passes, or the run's if that is sooner."""


def waiting_in(state: FoldedRun) -> list[Waiting]:
    """Return a run's waits, in the order in which they take their signals."""
    return [_waiting(state, task) for task in state.waiting_tasks()]


def _waiting(state: FoldedRun, task: Task) -> Waiting:
    wait = state.nodes[task.id].definition.wait
    assert wait
    assert wait.signal
    return Waiting(
        run=state.id,
        workflow=state.plan.name,
        key=state.run.created.key,
        task=task.id,
        signal=wait.signal,
        prompt=_filled(wait.prompt, state, task) if wait.prompt else None,
        schema=wait.schema_,
        since=task.attempt_started_at or task.modified_on,
        deadline=min(filter(None, (task.due, state.run.due)), default=None),
    )


def _filled(prompt: str, state: FoldedRun, task: Task) -> str:
    """Fill in `{{key}}` from the task's context. One that is not there stays as it is."""

    def replacement(match: re.Match[str]) -> str:
        _, value = state.contexts.seen_by(task.id).find(match["key"])
        return match[0] if value is MISSING else shortened(as_text(value), _MAX_VALUE_LENGTH)

    return CONTEXT_KEY.sub(replacement, prompt)
