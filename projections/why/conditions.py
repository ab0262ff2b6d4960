"""What a task's join and rule saw when the task was decided on."""

from dataclasses import dataclass

from ...domain.definitions.rules import ContextValue, Rule, TaskEnded
from ...domain.runs.joins import DependencyCounts, judge
from ...domain.runs.state import FoldedRun
from ...domain.statuses import TaskStatus
from ...domain.values import MISSING, Json, copy
from ...domain.wording import quote
from ..record import JsonRecord
from ..task_detail import Writer, has_context


@dataclass(frozen=True, slots=True)
class Condition(JsonRecord):
    """One condition of a task's rule, and what it saw."""

    text: str
    holds: bool | None
    """Whether the condition was true. It is None if the condition was not evaluated."""
    saw: str
    """What the condition saw, in words."""
    value: Json = None
    task: str | None = None
    """The task whose status the condition tests, or that wrote the value which it tests."""
    position: int | None = None
    """Where that task ended, or where that value was written."""


def counts_when_decided(state: FoldedRun, name: str) -> DependencyCounts:
    """Return a task's dependency counts when it was decided on or, if it has not been, now."""
    if name not in state.plan.nodes or not has_context(state, name):
        return state.dependency_counts(name)
    awaited = state.nodes[name].awaited
    return DependencyCounts(
        ended=len(state.contexts.upstream(name)),
        completed=len(completed_upstream(state, name)),
        awaited_ended=len(awaited.intersection(state.contexts.upstream(name))),
    )


def completed_upstream(state: FoldedRun, name: str) -> list[str]:
    """Return the dependencies that had completed when a task was decided on."""
    sources = state.contexts.upstream(name)
    return [source for source in sources if state.tasks[source].status is TaskStatus.COMPLETED]


def conditions_of(state: FoldedRun, name: str) -> list[Condition]:
    """Return each condition of a task's rule, with its result and what it saw.

    Events do not record that, so the task is judged again, exactly as the run judged it.
    """
    node = state.nodes[name]
    if node.definition.when is None:
        return []
    # The key is the condition's `id`: a rule can have two equal conditions, and evaluate only one.
    results: dict[int, bool] = {}

    def record_result(rule: Rule, holds: bool) -> None:
        results[id(rule)] = holds

    if has_context(state, name):
        judge(node, counts_when_decided(state, name), state.facts, record_result)
    rules = node.definition.when.conditions()
    return [_condition(state, name, rule, results.get(id(rule))) for rule in rules]


def describe_ending(status: TaskStatus) -> str:
    """Return `completed`, `failed` or `was skipped`, to follow a task's name."""
    return "was skipped" if status is TaskStatus.SKIPPED else str(status)


def _condition(state: FoldedRun, name: str, rule: Rule, holds: bool | None) -> Condition:
    if holds is None:
        return Condition(text=str(rule), holds=None, saw="not evaluated")
    if isinstance(rule, TaskEnded):
        return _status_condition(state, rule, holds)
    if isinstance(rule, ContextValue):
        return _value_condition(state, name, rule, holds)
    return Condition(text=str(rule), holds=holds, saw="")


def _status_condition(state: FoldedRun, rule: TaskEnded, holds: bool) -> Condition:
    task = state.tasks[rule.task]
    return Condition(
        text=str(rule),
        holds=holds,
        saw=f"{rule.task} {describe_ending(task.status)} at position {task.ended_position}",
        value=task.status,
        task=rule.task,
        position=task.ended_position,
    )


def _value_condition(state: FoldedRun, name: str, rule: ContextValue, holds: bool) -> Condition:
    context = state.contexts.seen_by(name)
    top_key, value = context.find(rule.key)
    if value is MISSING:
        return Condition(text=str(rule), holds=holds, saw=f"{rule.key} is not in the context")
    writer = Writer.of(context.entries[top_key])
    return Condition(
        text=str(rule),
        holds=holds,
        saw=f"{rule.key} = {quote(value)}, {writer}",
        value=copy(value),
        task=writer.task,
        position=writer.position,
    )
