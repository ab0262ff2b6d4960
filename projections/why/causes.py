"""The evidence behind a task's fate: its rule's conditions, and the tasks at the root of it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ...domain.definitions.rules import ContextValue, Rule, TaskEnded
from ...domain.runs.context_view import ContextEntry
from ...domain.runs.joins import DependencyCounts, Verdict, judge
from ...domain.runs.state import FoldedRun
from ...domain.statuses import TaskStatus
from ...domain.values import MISSING, Json, copy
from ...domain.wording import quote
from ..record import JsonRecord
from ..task_detail import Writer, has_context

_MOST_COMPARED = 200_000


@dataclass(frozen=True, slots=True)
class Condition(JsonRecord):
    """One condition of a rule. `holds` is None if the rule was decided without it."""

    text: str
    holds: bool | None
    saw: str
    """What it found, in words."""
    value: Json = None
    task: str | None = None
    """The task whose status it tests, or that wrote the value."""
    position: int | None = None


def tally_when_decided(state: FoldedRun, name: str) -> DependencyCounts:
    """Return how far a task's dependencies had come when it was decided on, or else by now."""
    if name not in state.plan.nodes or not has_context(state, name):
        return state.dependency_counts(name)
    sources = state.contexts.upstream(name)
    completed = sum(state.tasks[source].status is TaskStatus.COMPLETED for source in sources)
    return DependencyCounts(
        len(sources), completed, len(state.plan.nodes[name].awaited.intersection(sources))
    )


def conditions_of(state: FoldedRun, name: str) -> list[Condition]:
    """Judge the task again, as the run did, and report what its rule looked at."""
    node, verdicts = state.plan.nodes[name], dict[int, bool]()
    if node.definition.when is None:
        return []

    def note(rule: Rule, holds: bool) -> None:
        verdicts[id(rule)] = holds

    if has_context(state, name):
        judge(node, tally_when_decided(state, name), state.facts, note)
    rules = node.definition.when.conditions()
    return [_condition(state, name, rule, verdicts.get(id(rule))) for rule in rules]


def _condition(state: FoldedRun, name: str, rule: Rule, holds: bool | None) -> Condition:
    if holds is not None and isinstance(rule, TaskEnded):
        task = state.tasks[rule.task]
        saw = f"{rule.task} {ended_as(task.status)} at position {task.ended_position}"
        return Condition(str(rule), holds, saw, task.status, rule.task, task.ended_position)
    if holds is None or not isinstance(rule, ContextValue):
        return Condition(str(rule), holds, "not evaluated" if holds is None else "")
    view = state.contexts.seen_by(name)
    key, value = view.find(rule.key)
    if value is MISSING:
        return Condition(str(rule), holds, f"{rule.key} is not in the context")
    writer = Writer.of(view.writes[key])
    saw = f"{rule.key} = {quote(value)}, {writer}"
    return Condition(str(rule), holds, saw, copy(value), writer.task, writer.position)


def ended_as(status: TaskStatus) -> str:
    """Return how a task ended, as a verb."""
    return "was skipped" if status is TaskStatus.SKIPPED else str(status)


def skipped_because_of(state: FoldedRun, name: str) -> list[str]:
    """Return the dependencies whose failure or skip was passed down to a skipped task."""
    reason = state.tasks[name].skip_reason
    if reason == Verdict.JOIN_UNMET.value:
        suspects = list(state.contexts.upstream(name))
    elif reason == Verdict.RULE_FALSE.value and (rule := state.plan.nodes[name].definition.when):
        tested = zip(rule.conditions(), conditions_of(state, name), strict=True)
        suspects = [one.task for one, seen in tested if isinstance(one, TaskEnded) and seen.task]
    else:
        return []
    return [one for one in suspects if state.tasks[one].status is not TaskStatus.COMPLETED]


def waiting_for(state: FoldedRun, name: str) -> list[str]:
    """Return the dependencies that a pending task is waiting for."""
    if state.tasks[name].status is not TaskStatus.PENDING:
        return []
    return [
        one
        for one in state.plan.nodes[name].definition.needs
        if not state.tasks[one].ended_position
    ]


def chains(name: str, above: Callable[[str], list[str]]) -> dict[str, list[str]]:
    """Follow a relation up from a task. Return each root, with the shortest way down from it."""
    below: dict[str, str | None] = {name: None}
    waiting, roots = [name], []
    for current in waiting:
        parents = above(current)
        if not parents:
            roots.append(current)
        for parent in parents:
            if parent not in below:
                below[parent] = current
                waiting.append(parent)

    def way_down(step: str | None) -> Iterator[str]:
        while step is not None:
            yield step
            step = below[step]

    return {root: list(way_down(root)) for root in roots}


def hidden_writes(state: FoldedRun, name: str) -> list[str]:
    """Describe each fresh value that lost to an older one which another dependency passed on."""
    sources = state.contexts.upstream(name)
    if name not in state.plan.nodes or not has_context(state, name) or len(sources) < 2:
        return []
    seen, found = state.contexts.seen_by(name), {}
    thorough = len(sources) * len(seen.writes) <= _MOST_COMPARED
    for source in sources:
        passed, result = state.contexts.passed_on(source), state.tasks[source].result
        for key in passed.writes if thorough else result if isinstance(result, dict) else ():
            write, winner = passed.writes[key], seen.writes[key]
            if _overwrote(state, key, write, winner):
                found[key, write.task] = (
                    f"{write.task} wrote {key} = {quote(write.value)} at position "
                    f"{write.position}, but that write was hidden: {name} saw "
                    f"{quote(winner.value)}, {Writer.of(winner)}. List {source} last in needs."
                )
    return [found[key] for key in sorted(found)]


def _overwrote(state: FoldedRun, key: str, write: ContextEntry, older: ContextEntry) -> bool:
    earlier: ContextEntry | None = write
    while earlier and earlier.task and earlier.position > older.position:
        earlier = state.contexts.seen_by(earlier.task).writes.get(key)
    return write.position > older.position and earlier is not None and earlier[:2] == older[:2]
