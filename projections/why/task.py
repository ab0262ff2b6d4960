"""Why a task ran, was skipped, failed or is still waiting."""

import shlex
from dataclasses import dataclass

from ...domain.definitions.graph import TaskNode
from ...domain.definitions.task_names import compensation_name
from ...domain.definitions.workflow import Quorum
from ...domain.runs.state import FoldedRun
from ...domain.statuses import RunStatus, TaskStatus
from ...domain.wording import count, listing
from ..record import JsonRecord
from ..task_detail import has_context
from .causes import root_causes
from .conditions import Condition, completed_upstream, conditions_of, counts_when_decided
from .hidden_writes import describe_hidden_writes
from .missing_worker import MissingWorker
from .sentences import MAX_LISTED_TASKS, describe_task, short_id, worker_command

_MAX_ROOT_CAUSE_NOTES = 5
_MAX_HIDDEN_WRITE_NOTES = 5
_MAX_PATH_LENGTH = 6
_MAX_LISTED_GRAPH_NODES = 20
_RESULT_SYMBOLS = {True: "✓", False: "✗", None: "·"}


@dataclass(frozen=True, slots=True)
class Why(JsonRecord):
    """The explanation of one task's status. `str` gives it as `wakeline why` prints it."""

    task: str
    status: TaskStatus
    reason: str
    causes: list[str]
    """The tasks that are the root causes of a skip, a failure or a wait."""
    conditions: list[Condition]
    join: dict[str, int]
    """How many dependencies the task `needs`, has `required`, and saw `ended` and `completed`."""
    notes: list[str]
    next: str | None
    """The command to type next."""

    def __str__(self) -> str:
        details = []
        width = max((len(condition.text) for condition in self.conditions), default=0)
        for condition in self.conditions:
            symbol = _RESULT_SYMBOLS[condition.holds]
            details.append(f"{symbol} {condition.text:<{width}}    {condition.saw}")
        details += self.notes

        lines = [self.reason]
        lines += [f"  {detail}".rstrip() for detail in details]
        if self.next:
            lines.append(f"Next: {self.next}")
        return "\n".join(lines)


def explain_task(state: FoldedRun, name: str, missing: MissingWorker | None = None) -> Why:
    """Explain a task's status, or raise `NotFoundError`."""
    node = state.node(name)
    counts = counts_when_decided(state, name)
    paths = root_causes(state, name)
    causes = list(paths)
    return Why(
        task=name,
        status=state.tasks[name].status,
        reason=describe_task(state, name, missing),
        causes=causes,
        conditions=conditions_of(state, name),
        join={
            "needs": len(node.definition.needs),
            "required": node.required,
            "ended": counts.ended,
            "completed": counts.completed,
        },
        notes=_notes(state, name, list(paths.values()), missing),
        next=_next_command(state, name, causes, missing),
    )


def _notes(
    state: FoldedRun, name: str, cause_paths: list[list[str]], missing: MissingWorker | None
) -> list[str]:
    definition = state.nodes[name].definition
    task = state.tasks[name]
    notes = []

    # The conditions are shown as a flat list, which reads as if all of them had to be true.
    rule_text = str(definition.when or "")
    if "any(" in rule_text or "none(" in rule_text:
        notes.append(f"The rule is {rule_text}.")

    if definition.needs:
        notes.append(_join_note(state, name))

    notes += _root_cause_notes(state, cause_paths, missing)

    compensation = state.tasks.get(compensation_name(name))
    if compensation and compensation.version:  # A task with no event has version 0.
        notes.append(describe_task(state, compensation.id, missing))

    if task.setbacks.interruptions:
        attempts = count(task.setbacks.interruptions, "attempt")
        notes.append(f"Its worker stopped during {attempts}, at no cost in retries.")

    if failed_step := task.setbacks.failed_step:
        notes.append(f"The error came from its step {failed_step}.")

    if task.nodes:
        graph_nodes = listing(task.nodes, _MAX_LISTED_GRAPH_NODES)
        notes.append(f"In its graph {definition.invokes}, these ran: {graph_nodes}.")

    notes += describe_hidden_writes(state, name)[:_MAX_HIDDEN_WRITE_NOTES]

    origin = state.run.created.origin
    was_kept = task.generation is not None
    if origin and was_kept:
        notes.append(f"It did not run here: it was kept from run {origin['run']}.")
    return notes


def _join_note(state: FoldedRun, name: str) -> str:
    node = state.nodes[name]
    join = node.definition.join
    completed = counts_when_decided(state, name).completed

    kind = f"quorum {join.quorum}" if isinstance(join, Quorum) else join
    dependencies = count(len(node.definition.needs), "dependency", "dependencies")
    note = f"Join {kind}: {completed:,} of {dependencies} completed"
    if join != "all" and completed and has_context(state, name):
        note += f" ({listing(completed_upstream(state, name), MAX_LISTED_TASKS)})"
    requirement = f"{node.required:,} needed" if node.required else "any ending will do"
    return f"{note}; {requirement}."


def _root_cause_notes(
    state: FoldedRun, paths: list[list[str]], missing: MissingWorker | None
) -> list[str]:
    notes = []
    for path in paths[:_MAX_ROOT_CAUSE_NOTES]:
        if len(path) == 1:  # The task is its own root cause, and the first sentence has said why.
            continue
        is_indirect = len(path) > 2
        title = f"Root cause ({_format_path(path)})" if is_indirect else "Root cause"
        notes.append(f"{title}: {describe_task(state, path[0], missing)}")
    omitted = len(paths) - _MAX_ROOT_CAUSE_NOTES
    if omitted > 0:
        notes.append(f"There are {omitted:,} more causes. --json lists them.")
    return notes


def _format_path(path: list[str]) -> str:
    """Join tasks with arrows. A long path shows only its first two and its last two."""
    if len(path) > _MAX_PATH_LENGTH:
        middle = path[2:-2]
        path = [*path[:2], f"{len(middle):,} more", *path[-2:]]
    return " → ".join(path)


def _next_command(
    state: FoldedRun, name: str, causes: list[str], missing: MissingWorker | None
) -> str | None:
    """Return the command that tells more about a task, or that lets it go on."""
    run_id = short_id(state.id)
    node = state.nodes[name]
    task = state.tasks[name]
    is_running = task.status is TaskStatus.RUNNING

    if causes and causes != [name]:
        return f"wakeline why {run_id} {causes[0]}"
    if step := task.setbacks.failed_step or _awaited_step(state, name):
        return f"wakeline why {run_id} {shlex.quote(step)}"
    if task.child and task.status is not TaskStatus.COMPLETED:
        return f"wakeline why {short_id(task.child)}"
    if node.element and (is_running or task.status is TaskStatus.FAILED):
        element = _first_incomplete_element(state, node)
        if element:
            return f"wakeline why {run_id} '{element}'"
    elif node.definition.signal and is_running:
        return f"wakeline signal {run_id} {node.definition.signal}"
    if task.has_ended or is_running:
        if not has_context(state, name):
            return None
        return f"wakeline show {run_id} --task {shlex.quote(name)}"
    if state.run.status is RunStatus.PAUSED:
        return f"wakeline resume {run_id}"
    if missing:
        return missing.next_command(state.plan) or worker_command(state)
    return None


def _awaited_step(state: FoldedRun, name: str) -> str | None:
    if not state.is_suspended(state.tasks[name]):
        return None
    return next((step.id for step in state.steps.journal(name).unfinished_in_order()), None)


def _first_incomplete_element(state: FoldedRun, node: TaskNode) -> str | None:
    for task in state.tasks_of(node):
        is_element = state.nodes[task.id] is node.element
        if is_element and task.status is not TaskStatus.COMPLETED:
            return task.id
    return None
