"""The index of a run's steps: their nodes, and the journal of each durable function."""

from bisect import bisect_right
from typing import NamedTuple

from ..aggregate import IllegalTransitionError
from ..definitions.graph import TaskNode
from ..definitions.plan import Plan
from ..definitions.steps import StepKind, step_node
from ..definitions.task_names import split_step_name
from ..statuses import TaskStatus
from ..values import JsonObject
from .journal import CallEntry, CancelEntry, Entry, Journal, OutcomeEntry
from .task import Task


class _Definition(NamedTuple):
    position: int
    document: JsonObject
    node: TaskNode


class RunNodes(dict[str, TaskNode]):
    """The nodes of a run's steps, by name. Indexing also finds those of its plan."""

    plan: Plan

    def __missing__(self, name: str) -> TaskNode:
        if self.plan.function_of(name):
            # A timer may name a step that a cached state has yet to see, or a fail-over has lost.
            return step_node(name, {})
        return self.plan.nodes[name]


class Steps:
    """It is told of every event of a task, before the run's other indexes are."""

    def __init__(self) -> None:
        self.nodes = RunNodes()
        self.journals: dict[str, Journal] = {}
        """By the name of the function. Each that has begun has one."""
        self.journal_of: dict[str, Journal] = {}
        """By the name of a step."""
        self._definitions: dict[tuple[str, StepKind], list[_Definition]] = {}
        """By name and kind, each that a call has given, oldest first."""
        self._additions: list[Journal] = []
        """The journal of each entry, in the order of the events."""

    def __len__(self) -> int:
        return len(self.journal_of)

    def journal(self, function: str) -> Journal:
        """Return a durable function's journal."""
        if function not in self.journals:
            self.journals[function] = Journal(function)
        return self.journals[function]

    def of(self, function: str) -> list[Task]:
        """Return a task's steps in the order of their calls. Most tasks have none."""
        journal = self.journals.get(function)
        return journal.steps if journal else []

    def latest_definition(self, name: str, kind: StepKind) -> JsonObject | None:
        """Return the definition that the next step of a name and a kind need not repeat."""
        definitions = self._definitions.get((name, kind))
        return definitions[-1].document if definitions else None

    def definition_of(self, step: Task) -> JsonObject:
        """Return the keys of a step's task."""
        assert step.call
        definitions = self._definitions[self.nodes[step.id].name, step.call.kind]
        index = bisect_right(definitions, step.decided_position, key=lambda one: one.position)
        return definitions[index - 1].document

    def note(self, task: Task, previous_status: TaskStatus) -> None:
        """Take in an event of a task."""
        if task.call is None:
            if self.nodes.plan.function_of(task.id):
                raise IllegalTransitionError(f'"{task.id}" has not been called')
            if task.attempts and self.nodes[task.id].is_durable:
                self.journal(task.id)
            if task.setbacks.cancel_position:
                self._note_cancel(task)
            return
        if previous_status is TaskStatus.PENDING:
            self._add(task)
        self.note_status(task)
        if task.has_ended and task.call.kind is not StepKind.VALUE:
            outcome = OutcomeEntry(
                task.ended_position,
                task.modified_on,
                task.id,
                task.status,
                task.result,
                task.error,
                task.call.exception,
            )
            self._append(self.journal_of[task.id], outcome)

    def note_status(self, task: Task) -> None:
        """Take in a task's status, after an event or after that was undone."""
        journal = self.journal_of.get(task.id)
        if journal is None:
            return
        if task.has_ended or task.status is TaskStatus.PENDING:
            journal.unfinished.pop(task.id, None)
        else:
            journal.unfinished[task.id] = task
        if task.status is TaskStatus.ENQUEUED and self.nodes[task.id].is_inline:
            journal.startable[task.id] = None
        else:
            journal.startable.pop(task.id, None)

    def forget_after(self, position: int) -> list[str]:
        """Drop the entries of events that were undone, and return the steps that are gone."""
        gone = []
        while self._additions and self._additions[-1].entries[-1].position > position:
            journal = self._additions.pop()
            entry = journal.entries.pop()
            if isinstance(entry, CallEntry):
                self._remove(journal, entry)
                gone.append(entry.step)
            elif isinstance(entry, CancelEntry):
                journal.is_cancelled = False
        return gone

    def _note_cancel(self, function: Task) -> None:
        journal = self.journal(function.id)
        if not journal.is_cancelled:
            journal.is_cancelled = True
            position = function.setbacks.cancel_position
            self._append(journal, CancelEntry(position, function.modified_on))

    def _add(self, step: Task) -> None:
        call = step.call
        function = self.nodes.plan.function_of(step.id)
        parts = split_step_name(step.id)
        if not (call and function and parts):
            raise IllegalTransitionError(f'"{step.id}" is no step of a durable function')
        _, name, index = parts
        position = step.decided_position
        definitions = self._definitions.setdefault((name, call.kind), [])
        if call.definition is not None and (call.definition or not definitions):
            node = step_node(name, call.definition)
            definitions.append(_Definition(position, call.definition, node))
        self.nodes[step.id] = definitions[-1].node
        journal = self.journal_of[step.id] = self.journal(function)
        journal.steps.append(step)
        journal.numbers.take(name, index)
        journal.numbers.take((name, call.digest), call.occurrence)
        self._append(
            journal, CallEntry(position, step.modified_on, step.id, name, call, step.result)
        )

    def _remove(self, journal: Journal, entry: CallEntry) -> None:
        parts = split_step_name(entry.step)
        assert parts
        _, name, index = parts
        definitions = self._definitions[name, entry.call.kind]
        if definitions[-1].position == entry.position:
            definitions.pop()
        del self.nodes[entry.step]
        del self.journal_of[entry.step]
        journal.steps.pop()
        journal.numbers.free(name, index)
        journal.numbers.free((name, entry.call.digest), entry.call.occurrence)

    def _append(self, journal: Journal, entry: Entry) -> None:
        journal.entries.append(entry)
        self._additions.append(journal)


NO_STEPS = Steps()
"""It stands in for the index of every run that has no durable function, and stays empty."""
