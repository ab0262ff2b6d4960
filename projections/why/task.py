"""Why a task ran, was skipped, failed or still waits, in short sentences."""

import shlex
from dataclasses import dataclass
from functools import partial

from ...domain.definitions.plan import compensation_name
from ...domain.definitions.workflow import Quorum
from ...domain.runs.joins import Verdict
from ...domain.runs.state import FoldedRun
from ...domain.runs.task import CANCELLED
from ...domain.statuses import RunStatus, TaskStatus
from ...domain.times import format_time
from ...domain.wording import count, listing
from ..record import JsonRecord
from ..task_detail import has_context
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

_MOST_ROOTS, _LONGEST_CHAIN = 5, 6
_MARKS = {True: "✓", False: "✗", None: "·"}


@dataclass(frozen=True, slots=True)
class Why(JsonRecord):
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


def explain_task(state: FoldedRun, name: str, served: bool | None = None) -> Why:
    """Return the account of a task. `served` tells whether a live worker could take it."""
    node, task = state.node(name), state.tasks[name]
    ways: dict[str, list[str]] = {}
    if task.status in (TaskStatus.SKIPPED, TaskStatus.FAILED) and not task.was_cancelled:
        ways = chains(name, partial(skipped_because_of, state))
    elif task.status is TaskStatus.PENDING:
        ways = chains(name, partial(waiting_for, state))
    tally, needs = tally_when_decided(state, name), len(node.definition.needs)
    join = {"needs": needs, "required": node.required}
    join |= {"ended": tally.ended, "completed": tally.completed}
    notes = [_join_note(state, name, join)] if needs else []
    rule = node.definition.when
    if rule and any(word in str(rule) for word in ("any(", "none(")):
        notes.insert(0, f"The rule is {rule}.")
    notes += [_root_note(state, way, served) for way in [*ways.values()][:_MOST_ROOTS] if way[1:]]
    if len(ways) > _MOST_ROOTS:
        notes.append(f"There are {len(ways) - _MOST_ROOTS:,} more causes. --json lists them.")
    if (undoing := state.tasks.get(compensation_name(name))) and undoing.version:
        notes.append(sentence(state, undoing.id, served))
    if task.nodes:
        notes.append(
            f"In its graph {node.definition.invokes}, these ran: {listing(task.nodes, 20)}."
        )
    notes += hidden_writes(state, name)[:_MOST_ROOTS]
    if task.generation is not None and state.run.created.origin:
        notes.append(
            f"It did not run here: it was kept from run {state.run.created.origin['run']}."
        )
    reason, next_step = sentence(state, name, served), _next_step(state, name, [*ways], served)
    return Why(
        name, task.status, reason, [*ways], conditions_of(state, name), join, notes, next_step
    )


def sentence(state: FoldedRun, name: str, served: bool | None) -> str:
    """Return where a task stands and why, in one sentence."""
    task = state.tasks[name]
    if task.status is TaskStatus.SKIPPED:
        return f"{name} was skipped at position {task.ended_position}: {_skip_cause(state, name)}."
    if task.status is TaskStatus.FAILED:
        tries = count(task.attempts, "attempt")
        return f"{name} failed at position {task.ended_position}, after {tries}: {task.error}"
    if task.status is TaskStatus.COMPLETED:
        return f"{name} ran and completed at position {task.ended_position}: {_run_cause(state, name)}."
    if task.status is TaskStatus.RUNNING:
        began = f"attempt {task.attempts} began at position {task.started_position}"
        return f"{name} is {_doing(state, name)}: {began}."
    return f"{name} is waiting: {_wait_cause(state, name, served)}."


def _doing(state: FoldedRun, name: str) -> str:
    node, task = state.plan.nodes[name], state.tasks[name]
    until = f" until {format_time(task.due)}" if task.due else ""
    if node.element:
        spread = state.map_progress(name)
        return f"running its elements ({spread.ended:,} ended, {spread.under_way:,} under way)"
    if node.definition.wait_for:
        return f'waiting for the signal "{node.definition.wait_for}"{until}'
    if node.definition.sleep is not None:
        return f"sleeping{until}"
    if task.child:
        return f"running as child run {task.child}"
    return f"running on worker {task.worker}" if task.worker else "running"


def _run_cause(state: FoldedRun, name: str) -> str:
    node = state.plan.nodes[name]
    definition = node.definition
    if node.owner:
        is_element = node is node.owner.element
        return f"it is an element of {node.name}" if is_element else "the run had failed"
    if definition.when:
        return "its rule is true"
    return "its join was met" if definition.needs else "it needs no other task"


def _skip_cause(state: FoldedRun, name: str) -> str:
    task = state.tasks[name]
    if task.was_cancelled:
        return "the run was cancelled" if task.skip_reason == CANCELLED else "the run timed out"
    if task.skip_reason == Verdict.RULE_FALSE.value:
        return "its rule is false"
    failed_tasks = skipped_because_of(state, name)
    fates = (f"{one} {ended_as(state.tasks[one].status)}" for one in failed_tasks)
    return listing(fates, 4) or "its join was not met"


def _wait_cause(state: FoldedRun, name: str, served: bool | None) -> str:
    task, run = state.tasks[name], state.run
    if run.status is RunStatus.PAUSED:
        return f"the run was paused at position {run.paused_position}"
    if task.status is TaskStatus.READY and task.due:
        retry = f"attempt {task.attempts} failed ({task.error}), and its retry is due at "
        return (
            retry + format_time(task.due) + (f", but {unserved(state)}" if served is False else "")
        )
    node = state.plan.nodes[name]
    if task.is_blocked(run):
        return (
            f"the limit {node.limit} has had no place for it since position {task.blocked_position}"
        )
    if node.owner and task.status is TaskStatus.PENDING:
        is_element = node is node.owner.element
        return f"{node.name} has not come to it" if is_element else "it runs only if the run fails"
    if awaited := waiting_for(state, name):
        return f"{listing(awaited, 4)} {'have' if awaited[1:] else 'has'} not ended"
    if run.status is RunStatus.PENDING or task.status is TaskStatus.ENQUEUED:
        return unserved(state) if served is False else "no worker has taken it yet"
    return "it is decided on later in this same commit"


def unserved(state: FoldedRun) -> str:
    """Return the clause that says nobody will come."""
    queues = listing(f'"{queue}"' for queue in sorted(state.queues_with_work() - {""}))
    clause = f'no live worker serves the workflow "{state.plan.name}"'
    return f"{clause} with the queue {queues}" if queues else clause


def worker_command(state: FoldedRun) -> str:
    """Return the command that starts a worker for what a run has on offer."""
    queues = sorted(state.queues_with_work() - {""})
    return " ".join(["wakeline worker FILE", *(f"--queue {queue}" for queue in queues)])


def _join_note(state: FoldedRun, name: str, join: dict[str, int]) -> str:
    kind = state.plan.nodes[name].definition.join
    title = f"quorum {kind.quorum}" if isinstance(kind, Quorum) else kind
    needed = f"{join['required']:,} needed" if join["required"] else "any ending will do"
    needs = count(join["needs"], "dependency", "dependencies")
    text = f"Join {title}: {join['completed']:,} of {needs}"
    if has_context(state, name) and kind != "all" and join["completed"]:
        sources = state.contexts.upstream(name)
        done = (one for one in sources if state.tasks[one].status is TaskStatus.COMPLETED)
        return f"{text} completed ({listing(done, 4)}); {needed}."
    return f"{text} completed; {needed}."


def _root_note(state: FoldedRun, way: list[str], served: bool | None) -> str:
    shown = way if len(way) <= _LONGEST_CHAIN else [*way[:2], f"{len(way) - 4:,} more", *way[-2:]]
    through = f" ({' → '.join(shown)})" if len(way) > 2 else ""
    return f"Root cause{through}: {sentence(state, way[0], served)}"


def _next_step(state: FoldedRun, name: str, roots: list[str], served: bool | None) -> str | None:
    run, task = state.id[:8], state.tasks[name]
    if roots and roots != [name]:
        return f"wakeline why {run} {roots[0]}"
    if task.child and task.status is not TaskStatus.COMPLETED:
        return f"wakeline why {task.child[:8]}"
    node = state.plan.nodes[name]
    if node.element and task.status in (TaskStatus.RUNNING, TaskStatus.FAILED):
        elements = (one for one in state.tasks_of(node) if state.plan.nodes[one.id] is node.element)
        if found := next((one for one in elements if one.status is not TaskStatus.COMPLETED), None):
            return f"wakeline why {run} '{found.id}'"
    elif node.definition.wait_for and task.status is TaskStatus.RUNNING:
        return f"wakeline signal {run} {node.definition.wait_for}"
    if task.ended_position or task.status is TaskStatus.RUNNING:
        return (
            f"wakeline show {run} --task {shlex.quote(name)}" if has_context(state, name) else None
        )
    if state.run.status is RunStatus.PAUSED:
        return f"wakeline resume {run}"
    return worker_command(state) if served is False else None
