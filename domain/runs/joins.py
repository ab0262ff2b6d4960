"""Whether a pending task runs, is skipped or waits. Running, replay and `why` all use this."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

from ..definitions.graph import TaskNode
from ..definitions.rules import Facts, Trace


@dataclass(slots=True)
class DependencyCounts:
    """How many of a task's dependencies have ended, and how many of those have completed."""

    ended: int = 0
    completed: int = 0
    awaited_ended: int = 0
    """How many of the dependencies in the task's `results_from` have ended."""


class Verdict(Enum):
    """What happens to a pending task. The last two skip it, and are stored as the reason."""

    WAIT = "wait"
    RUN = "run"
    JOIN_UNMET = "join_unmet"
    RULE_FALSE = "rule_false"


def judge(
    node: TaskNode,
    counts: DependencyCounts,
    facts_of: Callable[[str], Facts],
    trace: Trace | None = None,
) -> Verdict:
    """Decide on a pending task: first by its join and then, if that is met, by its rule.

    `facts_of` is called only if the rule is evaluated. `trace` is told the result of each
    condition that is evaluated.
    """
    definition = node.definition
    unfinished = len(definition.needs) - counts.ended
    if unfinished and definition.join == "all":
        return Verdict.WAIT
    if counts.completed + unfinished < node.required:
        # Too few would have completed, even if every unfinished dependency did.
        return Verdict.JOIN_UNMET
    if unfinished and not _may_run_early(node, counts):
        return Verdict.WAIT
    if definition.when is None or definition.when.holds(facts_of(node.name), trace):
        return Verdict.RUN
    return Verdict.RULE_FALSE


def _may_run_early(node: TaskNode, counts: DependencyCounts) -> bool:
    """Return whether an `any` or quorum join is met while some dependencies are unfinished."""
    return (
        not node.waits_for_all
        and counts.completed >= node.required
        and counts.awaited_ended >= len(node.awaited)
    )
