"""Whether a pending task runs, is skipped or waits. Running, replay and `why` all ask here."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

from ..definitions.plan import TaskNode
from ..definitions.rules import Facts, Trace


@dataclass(slots=True)
class DependencyCounts:
    """How far a task's dependencies have come."""

    ended: int = 0
    completed: int = 0
    awaited_ended: int = 0


class Verdict(Enum):
    """What is to become of a pending task. A skip's value is its recorded reason."""

    WAIT = "wait"
    RUN = "run"
    JOIN_UNMET = "join_unmet"
    RULE_FALSE = "rule_false"


def judge(
    node: TaskNode,
    tally: DependencyCounts,
    facts: Callable[[str], Facts],
    trace: Trace | None = None,
) -> Verdict:
    """Decide on a task from its tally and, only if its rule is reached, from the facts."""
    task = node.definition
    unended = len(task.needs) - tally.ended
    if unended and task.join == "all":
        return Verdict.WAIT
    if tally.completed + unended < node.required:
        return Verdict.JOIN_UNMET
    if unended and (
        node.waits_for_all
        or tally.completed < node.required
        or tally.awaited_ended < len(node.awaited)
    ):
        return Verdict.WAIT
    if task.when is None or task.when.holds(facts(node.name), trace):
        return Verdict.RUN
    return Verdict.RULE_FALSE
