"""The decisions by which a worker records what a durable function and its steps have done."""

from collections.abc import Callable, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

from ...domain.definitions.steps import MAX_STEPS
from ...domain.runs.commands import CallStep, CancelFunction, DropStep, ReportStatus
from ...domain.runs.journal import Entry
from ...domain.runs.state import FoldedRun
from ...domain.values import MISSING, Json
from ..code.bodies import Body
from ..commit.unit_of_work import UnitOfWork
from ..durable.calls import Call
from ..ports.event_store import MAX_COMMIT_BYTES
from .attempt import Attempt

StartStep = Callable[[UnitOfWork, str, Body], Attempt | None]
"""Decides on the start of an enqueued step, unless the worker may start nothing now."""


class Batch(NamedTuple):
    """What is to be recorded in one commit."""

    ended: Sequence[Attempt] = ()
    calls: Sequence[Call] = ()
    cancelled: Sequence[Call] = ()
    status: Json = MISSING
    anticipated: Attempt | None = None
    """The one of those attempts whose result the function has already been given."""
    room: int = 0
    """How many steps may start."""
    is_last: bool = False
    """Whether it goes with the function's outcome, and so must be recorded whole."""


class Receipt(NamedTuple):
    """What came of a batch."""

    steps: list[str]
    """The name of the step of each call. The batch's later calls are not recorded."""
    started: list[Attempt]
    entries: list[Entry]
    """What the journal has gained."""
    length: int
    last: Entry | None
    is_run_full: bool


class StepRecorder:
    """Knows how much of a function's journal its attempt has read."""

    def __init__(self, state: FoldedRun, function: str, start_step: StartStep) -> None:
        task = state.tasks[function]
        entries = state.steps.journal(function).entries
        self._function = function
        self._attempt = (task.started_position, task.worker)
        self._start_step = start_step
        self._length = len(entries)
        self._last = entries[-1] if entries else None

    def accept(self, receipt: Receipt) -> None:
        """Count the entries of a batch that has been stored as read."""
        self._length = receipt.length
        self._last = receipt.last

    def record(
        self, batch: Batch, calls_by_step: Mapping[str, Call], unit: UnitOfWork
    ) -> Receipt | None:
        """Decide on a batch. Return None if the attempt cannot go on."""
        unit.expire_if_overdue()
        state = unit.state
        if not self._is_in_step(state, batch):
            return None
        for attempt in batch.ended:
            attempt.report(unit)
        new_calls = self._add_calls(unit, batch)
        new_steps = {call: step for step, call in new_calls.items()}
        for call in batch.cancelled:
            if step := call.step or new_steps.get(call):
                unit.decide(DropStep(task=step))
        if batch.status is not MISSING:
            unit.decide(ReportStatus(detail=batch.status))

        journal = state.steps.journal(self._function)
        started = []
        if state.run.cancelling_position and not journal.is_cancelled:
            unit.decide(CancelFunction(task=self._function))  # It comes before any start.
        else:
            for step in list(islice(journal.startable, batch.room)):
                call = new_calls.get(step) or calls_by_step[step]
                assert call.body
                if attempt_of_step := self._start_step(unit, step, call.body):
                    started.append(attempt_of_step)
        return Receipt(
            steps=list(new_calls),
            started=started,
            entries=state.journal_since(self._function, self._length),
            length=len(journal.entries),
            last=journal.entries[-1] if journal.entries else None,
            is_run_full=len(new_calls) < len(batch.calls) and len(state.steps) >= MAX_STEPS,
        )

    def _is_in_step(self, state: FoldedRun, batch: Batch) -> bool:
        """Return whether the run still has the attempt, and all that the function has been told."""
        if not state.tasks[self._function].is_held(*self._attempt):
            return False
        if batch.anticipated:
            _, step, started_position = batch.anticipated.id
            task = state.tasks.get(step)
            if not (task and task.is_held(started_position, self._attempt[1])):
                return False
        # A fail-over may have taken entries back, and others may stand in their place.
        entries = state.steps.journal(self._function).entries
        return not self._length or entries[self._length - 1 : self._length] == [self._last]

    def _add_calls(self, unit: UnitOfWork, batch: Batch) -> dict[str, Call]:
        state = unit.state
        steps = state.steps.of(self._function)
        added: dict[str, Call] = {}
        for call in batch.calls:
            is_large = added and not batch.is_last and state.pending_size > MAX_COMMIT_BYTES
            if is_large or len(state.steps) >= MAX_STEPS:
                break
            unit.decide(
                CallStep(task=self._function, name=call.name, call=call.request, value=call.value)
            )
            added[steps[-1].id] = call
        return added
