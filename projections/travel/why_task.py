"""Why a task ran, was skipped, failed or still waits, in short sentences."""

import shlex
from dataclasses import dataclass
from functools import partial

from ...domain.definitions import Quorum
from ...domain.joins import Verdict
from ...domain.plan import compensation_of
from ...domain.statuses import RunStatus, TaskStatus
from ...domain.task import CANCELLED
from ...domain.times import format_time
from ...domain.wording import count, listing
from ..consequences import offers_of
from ..fold import Fold
from ..state import Record
from .causes import (
    Condition,
    chains,
    conditions_of,
    ended_as,
    hidden_writes,
    skipped_because_of,
    tally_when_decided,
    waiting_for,
)
from .detail import has_context

_MOST_ROOTS, _LONGEST_CHAIN = 5, 6
_MARKS = {True: "✓", False: "✗", None: "·"}


@dataclass(frozen=True, slots=True)
class Why(Record):
    """The account of one task. `str` gives it as `wakeline why` prints it."""

    task: str
    status: TaskStatus
    reason: str
    causes: list[str]
    """The tasks at the root of a skip, a failure or a wait."""
    conditions: list[Condition]
    join: dict[str, int]
    """How many dependencies it `needs`, has `required`, and saw `ended` and `completed`."""
    notes: list[str]
    next: str | None
    """The command to type next."""

    def __str__(self) -> str:
        width = max((len(condition.text) for condition in self.conditions), default=0)
        tested = (
            f"{_MARKS[one.holds]} {one.text:<{width}}    {one.saw}" for one in self.conditions
        )
        lines = [self.reason, *(f"  {line}".rstrip() for line in (*tested, *self.notes))]
        return "\n".join(lines + ([f"Next: {self.next}"] if self.next else []))


def explain_task(fold: Fold, name: str, served: bool | None = None) -> Why:
    """Return the account of a task. `served` tells whether a live worker could take it."""
    node, task = fold.node(name), fold.tasks[name]
    ways: dict[str, list[str]] = {}
    if task.status in (TaskStatus.SKIPPED, TaskStatus.FAILED) and not task.was_cancelled:
        ways = chains(name, partial(skipped_because_of, fold))
    elif task.status is TaskStatus.PENDING:
        ways = chains(name, partial(waiting_for, fold))
    tally, needs = tally_when_decided(fold, name), len(node.definition.needs)
    join = {"needs": needs, "required": node.required}
    join |= {"ended": tally.ended, "completed": tally.completed}
    notes = [_join_note(fold, name, join)] if needs else []
    rule = node.definition.when
    if rule and any(word in str(rule) for word in ("any(", "none(")):
        notes.insert(0, f"The rule is {rule}.")
    notes += [_root_note(fold, way, served) for way in [*ways.values()][:_MOST_ROOTS] if way[1:]]
    if len(ways) > _MOST_ROOTS:
        notes.append(f"There are {len(ways) - _MOST_ROOTS:,} more causes. --json lists them.")
    if (undoing := fold.tasks.get(compensation_of(name))) and undoing.version:
        notes.append(sentence(fold, undoing.id, served))
    if task.nodes:
        notes.append(
            f"In its graph {node.definition.invokes}, these ran: {listing(task.nodes, 20)}."
        )
    notes += hidden_writes(fold, name)[:_MOST_ROOTS]
    if task.generation is not None and fold.run.created.origin:
        notes.append(f"It did not run here: it was kept from run {fold.run.created.origin['run']}.")
    reason, next_step = sentence(fold, name, served), _next_step(fold, name, [*ways], served)
    return Why(
        name, task.status, reason, [*ways], conditions_of(fold, name), join, notes, next_step
    )


def sentence(fold: Fold, name: str, served: bool | None) -> str:
    """Return where a task stands and why, in one sentence."""
    task = fold.tasks[name]
    if task.status is TaskStatus.SKIPPED:
        return f"{name} was skipped at position {task.ended}: {_skip_cause(fold, name)}."
    if task.status is TaskStatus.FAILED:
        tries = count(task.attempts, "attempt")
        return f"{name} failed at position {task.ended}, after {tries}: {task.error}"
    if task.status is TaskStatus.COMPLETED:
        return f"{name} ran and completed at position {task.ended}: {_run_cause(fold, name)}."
    if task.status is TaskStatus.RUNNING:
        began = f"attempt {task.attempts} began at position {task.started}"
        return f"{name} is {_doing(fold, name)}: {began}."
    return f"{name} is waiting: {_wait_cause(fold, name, served)}."


def _doing(fold: Fold, name: str) -> str:
    node, task = fold.plan.nodes[name], fold.tasks[name]
    until = f" until {format_time(task.due)}" if task.due else ""
    if node.element:
        spread = fold.spread(name)
        return f"running its elements ({spread.ended:,} ended, {spread.under_way:,} under way)"
    if node.definition.wait_for:
        return f'waiting for the signal "{node.definition.wait_for}"{until}'
    if node.definition.sleep is not None:
        return f"sleeping{until}"
    if task.child:
        return f"running as child run {task.child}"
    return f"running on worker {task.worker}" if task.worker else "running"


def _run_cause(fold: Fold, name: str) -> str:
    node = fold.plan.nodes[name]
    definition = node.definition
    if node.owner:
        is_element = node is node.owner.element
        return f"it is an element of {node.name}" if is_element else "the run had failed"
    if definition.when:
        return "its rule is true"
    return "its join was met" if definition.needs else "it needs no other task"


def _skip_cause(fold: Fold, name: str) -> str:
    task = fold.tasks[name]
    if task.was_cancelled:
        return "the run was cancelled" if task.skip_reason == CANCELLED else "the run timed out"
    if task.skip_reason == Verdict.RULE_FALSE.value:
        return "its rule is false"
    culprits = skipped_because_of(fold, name)
    fates = (f"{one} {ended_as(fold.tasks[one].status)}" for one in culprits)
    return listing(fates, 4) or "its join was not met"


def _wait_cause(fold: Fold, name: str, served: bool | None) -> str:
    task, run = fold.tasks[name], fold.run
    if run.status is RunStatus.PAUSED:
        return f"the run was paused at position {run.paused}"
    if task.status is TaskStatus.READY and task.due:
        retry = f"attempt {task.attempts} failed ({task.error}), and its retry is due at "
        return (
            retry + format_time(task.due) + (f", but {unserved(fold)}" if served is False else "")
        )
    node = fold.plan.nodes[name]
    if task.is_blocked(run):
        return f"the limit {node.limit} has had no place for it since position {task.ticket}"
    if node.owner and task.status is TaskStatus.PENDING:
        is_element = node is node.owner.element
        return f"{node.name} has not come to it" if is_element else "it runs only if the run fails"
    if awaited := waiting_for(fold, name):
        return f"{listing(awaited, 4)} {'have' if awaited[1:] else 'has'} not ended"
    if run.status is RunStatus.PENDING or task.status is TaskStatus.ENQUEUED:
        return unserved(fold) if served is False else "no worker has taken it yet"
    return "it is decided on later in this same commit"


def unserved(fold: Fold) -> str:
    """Return the clause that says nobody will come."""
    queues = listing(f'"{queue}"' for queue in sorted(offers_of(fold) - {""}))
    clause = f'no live worker serves the workflow "{fold.plan.name}"'
    return f"{clause} with the queue {queues}" if queues else clause


def worker_command(fold: Fold) -> str:
    """Return the command that starts a worker for what a run has on offer."""
    queues = sorted(offers_of(fold) - {""})
    return " ".join(["wakeline worker FILE", *(f"--queue {queue}" for queue in queues)])


def _join_note(fold: Fold, name: str, join: dict[str, int]) -> str:
    kind = fold.plan.nodes[name].definition.join
    title = f"quorum {kind.quorum}" if isinstance(kind, Quorum) else kind
    needed = f"{join['required']:,} needed" if join["required"] else "any ending will do"
    needs = count(join["needs"], "dependency", "dependencies")
    text = f"Join {title}: {join['completed']:,} of {needs}"
    if has_context(fold, name) and kind != "all" and join["completed"]:
        sources = fold.contexts.upstream(name)
        done = (one for one in sources if fold.tasks[one].status is TaskStatus.COMPLETED)
        return f"{text} completed ({listing(done, 4)}); {needed}."
    return f"{text} completed; {needed}."


def _root_note(fold: Fold, way: list[str], served: bool | None) -> str:
    shown = way if len(way) <= _LONGEST_CHAIN else [*way[:2], f"{len(way) - 4:,} more", *way[-2:]]
    through = f" ({' → '.join(shown)})" if len(way) > 2 else ""
    return f"Root cause{through}: {sentence(fold, way[0], served)}"


def _next_step(fold: Fold, name: str, roots: list[str], served: bool | None) -> str | None:
    run, task = fold.id[:8], fold.tasks[name]
    if roots and roots != [name]:
        return f"wakeline why {run} {roots[0]}"
    if task.child and task.status is not TaskStatus.COMPLETED:
        return f"wakeline why {task.child[:8]}"
    node = fold.plan.nodes[name]
    if node.element and task.status in (TaskStatus.RUNNING, TaskStatus.FAILED):
        elements = (one for one in fold.members(node) if fold.plan.nodes[one.id] is node.element)
        if found := next((one for one in elements if one.status is not TaskStatus.COMPLETED), None):
            return f"wakeline why {run} '{found.id}'"
    elif node.definition.wait_for and task.status is TaskStatus.RUNNING:
        return f"wakeline signal {run} {node.definition.wait_for}"
    if task.ended or task.status is TaskStatus.RUNNING:
        return (
            f"wakeline show {run} --task {shlex.quote(name)}" if has_context(fold, name) else None
        )
    if fold.run.status is RunStatus.PAUSED:
        return f"wakeline resume {run}"
    return worker_command(fold) if served is False else None
