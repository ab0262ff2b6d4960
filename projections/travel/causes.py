"""The evidence behind a task's fate: its rule's conditions, and the tasks at the root of it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ...domain.joins import Tally, Verdict, judge
from ...domain.rules import MISSING, ContextValue, Rule, TaskEnded
from ...domain.statuses import TaskStatus
from ...domain.values import Json, copy
from ...domain.wording import quote
from ..fold import Fold
from ..state import Record
from ..views import Write
from .detail import Writer, has_context

_MOST_COMPARED = 200_000


@dataclass(frozen=True, slots=True)
class Condition(Record):
    """One condition of a rule. `holds` is None if the rule was decided without it."""

    text: str
    holds: bool | None
    saw: str
    """What it found, in words."""
    value: Json = None
    task: str | None = None
    """The task whose status it tests, or that wrote the value."""
    position: int | None = None


def tally_when_decided(fold: Fold, name: str) -> Tally:
    """Return how far a task's dependencies had come when it was decided on, or else by now."""
    if name not in fold.plan.nodes or not has_context(fold, name):
        return fold.tally(name)
    sources = fold.contexts.upstream(name)
    completed = sum(fold.tasks[source].status is TaskStatus.COMPLETED for source in sources)
    return Tally(len(sources), completed, len(fold.plan.nodes[name].awaited.intersection(sources)))


def conditions_of(fold: Fold, name: str) -> list[Condition]:
    """Judge the task again, as the run did, and report what its rule looked at."""
    node, verdicts = fold.plan.nodes[name], dict[int, bool]()
    if node.definition.when is None:
        return []

    def note(rule: Rule, holds: bool) -> None:
        verdicts[id(rule)] = holds

    if has_context(fold, name):
        judge(node, tally_when_decided(fold, name), fold.facts, note)
    rules = node.definition.when.conditions()
    return [_condition(fold, name, rule, verdicts.get(id(rule))) for rule in rules]


def _condition(fold: Fold, name: str, rule: Rule, holds: bool | None) -> Condition:
    if holds is not None and isinstance(rule, TaskEnded):
        task = fold.tasks[rule.task]
        saw = f"{rule.task} {ended_as(task.status)} at position {task.ended}"
        return Condition(str(rule), holds, saw, task.status, rule.task, task.ended)
    if holds is None or not isinstance(rule, ContextValue):
        return Condition(str(rule), holds, "not evaluated" if holds is None else "")
    view = fold.contexts.seen_by(name)
    key, value = view.find(rule.key)
    if value is MISSING:
        return Condition(str(rule), holds, f"{rule.key} is not in the context")
    writer = Writer.of(view.writes[key])
    saw = f"{rule.key} = {quote(value)}, {writer}"
    return Condition(str(rule), holds, saw, copy(value), writer.task, writer.position)


def ended_as(status: TaskStatus) -> str:
    """Return how a task ended, as a verb."""
    return "was skipped" if status is TaskStatus.SKIPPED else str(status)


def skipped_because_of(fold: Fold, name: str) -> list[str]:
    """Return the dependencies whose failure or skip was passed down to a skipped task."""
    reason = fold.tasks[name].skip_reason
    if reason == Verdict.JOIN_UNMET.value:
        suspects = list(fold.contexts.upstream(name))
    elif reason == Verdict.RULE_FALSE.value and (rule := fold.plan.nodes[name].definition.when):
        tested = zip(rule.conditions(), conditions_of(fold, name), strict=True)
        suspects = [one.task for one, seen in tested if isinstance(one, TaskEnded) and seen.task]
    else:
        return []
    return [one for one in suspects if fold.tasks[one].status is not TaskStatus.COMPLETED]


def waiting_for(fold: Fold, name: str) -> list[str]:
    """Return the dependencies that a pending task is waiting for."""
    if fold.tasks[name].status is not TaskStatus.PENDING:
        return []
    return [one for one in fold.plan.nodes[name].definition.needs if not fold.tasks[one].ended]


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


def hidden_writes(fold: Fold, name: str) -> list[str]:
    """Describe each fresh value that lost to an older one which another dependency passed on."""
    sources = fold.contexts.upstream(name)
    if name not in fold.plan.nodes or not has_context(fold, name) or len(sources) < 2:
        return []
    seen, found = fold.contexts.seen_by(name), {}
    thorough = len(sources) * len(seen.writes) <= _MOST_COMPARED
    for source in sources:
        passed, result = fold.contexts.passed_on(source), fold.tasks[source].result
        for key in passed.writes if thorough else result if isinstance(result, dict) else ():
            write, winner = passed.writes[key], seen.writes[key]
            if _overwrote(fold, key, write, winner):
                found[key, write.task] = (
                    f"{write.task} wrote {key} = {quote(write.value)} at position "
                    f"{write.position}, but that write was hidden: {name} saw "
                    f"{quote(winner.value)}, {Writer.of(winner)}. List {source} last in needs."
                )
    return [found[key] for key in sorted(found)]


def _overwrote(fold: Fold, key: str, write: Write, older: Write) -> bool:
    earlier: Write | None = write
    while earlier and earlier.task and earlier.position > older.position:
        earlier = fold.contexts.seen_by(earlier.task).writes.get(key)
    return write.position > older.position and earlier is not None and earlier[:2] == older[:2]
