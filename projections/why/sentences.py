"""The sentences that the explanations of runs and of tasks share.

Throughout this package, `missing` says what the live workers lack for the run's work. It is None
if they lack nothing, or if that is not known, as for a past moment or an export.
"""

from ...domain.definitions.steps import StepKind
from ...domain.runs.joins import Verdict
from ...domain.runs.state import FoldedRun
from ...domain.runs.task import (
    CANCELLED,
    DROPPED,
    ELEMENT_FAILED,
    EXPIRED,
    FUNCTION_ENDED,
    LOST_RACE,
    RESULTS_TOO_LARGE,
    UNWOUND,
)
from ...domain.runs.waits import event_wait
from ...domain.statuses import RunStatus, TaskStatus
from ...domain.times import format_time
from ...domain.values import encode
from ...domain.wording import count, listing, shortened
from ..divergence import divergence_of
from .causes import skip_causes, wait_causes
from .conditions import describe_ending
from .missing_worker import MissingWorker

MAX_LISTED_TASKS = 4
"""How many tasks a sentence lists before it only counts the rest."""

_MAX_MATCH_LENGTH = 200
_RUN_ENDINGS = {"failure": "fails", "cancel": "is cancelled"}


def describe_task(state: FoldedRun, name: str, missing: MissingWorker | None) -> str:
    """Return a task's status and the reason for it, in one sentence."""
    task = state.tasks[name]
    if task.status is TaskStatus.SKIPPED:
        reason = _skip_reason(state, name)
        return f"{name} was skipped at position {task.ended_position}: {reason}."
    if task.status is TaskStatus.FAILED:
        attempts = count(task.attempts, "attempt")
        return f"{name} failed at position {task.ended_position}, after {attempts}: {task.error}"
    if task.status is TaskStatus.COMPLETED:
        reason = _run_reason(state, name)
        return f"{name} ran and completed at position {task.ended_position}: {reason}."
    if state.is_suspended(task):
        steps = [step.id for step in state.steps.journal(name).unfinished_in_order()]
        return f"{name} is waiting for {listing(steps, MAX_LISTED_TASKS)}, and is on no worker."
    if task.status is TaskStatus.RUNNING:
        attempt = f"attempt {task.attempts} began at position {task.started_position}"
        return f"{name} is {_activity(state, name)}: {attempt}."
    node = state.nodes[name]
    if node.owner and node is node.owner.element and state.tasks[node.name].has_ended:
        return f"{name} never began: {node.name} ended before it came to it."
    return f"{name} is waiting: {_wait_reason(state, name, missing)}."


def describe_hold(state: FoldedRun) -> str:
    """Return what a run that is held back waits for, as the rest of a sentence about it."""
    run = state.run
    if run.not_before is None:
        concurrency = state.plan.definition.concurrency
        bound = f" ({concurrency})" if concurrency else ""
        return f'waits for a place in the "concurrency" of its workflow{bound}'
    if run.is_debouncing:
        return f"begins at {format_time(run.not_before)}, unless another start comes first"
    return f"is delayed until {format_time(run.not_before)}"


def describe_missing_worker(state: FoldedRun, missing: MissingWorker) -> str:
    """Return the clause that says that no live worker can take the run's work."""
    return missing.describe(state.plan, state.queues_with_work())


def worker_command(state: FoldedRun) -> str:
    """Return the command that starts a worker which can take the run's work."""
    command = "wakeline worker FILE"
    for queue in _named_queues_with_work(state):
        command += f" --queue {queue}"
    return command


def short_id(run_id: str) -> str:
    """Return the prefix of a run's id that suggested commands use."""
    return run_id[:8]


def _named_queues_with_work(state: FoldedRun) -> list[str]:
    # The default queue's name is empty.
    return sorted(state.queues_with_work() - {""})


def _activity(state: FoldedRun, name: str) -> str:
    """Return what a running task is doing."""
    node = state.nodes[name]
    task = state.tasks[name]
    until = f" until {format_time(task.due)}" if task.due else ""
    if node.element:
        progress = state.map_progress(name)
        return f"running its elements ({progress.ended:,} ended, {progress.under_way:,} under way)"
    if node.definition.signal:
        return f'waiting for the signal "{node.definition.signal}"{until}'
    if node.definition.event:
        wait = event_wait(state, name)
        match = f" with {shortened(encode(wait.match), _MAX_MATCH_LENGTH)}" if wait.match else ""
        return f'waiting for the event "{wait.event}"{match}{until}'
    if node.definition.sleeps:
        return f"sleeping{until}"
    if task.child:
        return f"running as child run {task.child}"
    if task.call and task.call.kind is StepKind.START:
        return "starting its run"
    if task.worker:
        apart = ", apart from other work" if task.must_run_apart else ""
        return f"running on worker {task.worker}{apart}"
    return "running"


def _run_reason(state: FoldedRun, name: str) -> str:
    node = state.nodes[name]
    if state.tasks[name].call:
        return f"{state.function_of(state.tasks[name]).id} called it"
    if node.owner:
        if node is node.owner.element:
            return f"it is an element of {node.name}"
        # The task is a compensation.
        return "the run was cancelled" if state.run.cancelling_position else "the run had failed"
    if node.definition.when:
        return "its rule is true"
    if node.definition.needs:
        return "its join was met"
    return "it needs no other task"


def _skip_reason(state: FoldedRun, name: str) -> str:
    reason = state.tasks[name].skip_reason
    if reason == CANCELLED:
        return "the run was cancelled"
    if reason == UNWOUND:
        return "the run was cancelled, and the function has unwound"
    if reason == DROPPED:
        return "its function cancelled it"
    if reason == FUNCTION_ENDED:
        return "its function ended without waiting for it"
    if reason == EXPIRED:
        return "the run timed out"
    if reason == ELEMENT_FAILED:
        return 'another element had failed, and "failures" is stop'
    if reason == RESULTS_TOO_LARGE:
        return "the results of the other elements had passed 100 MiB"
    if reason == LOST_RACE:
        dependants = state.nodes[state.declared_name(name)].dependants
        joins = [one.name for one in dependants if one.definition.cancel_losers]
        return f'{listing(joins, MAX_LISTED_TASKS)} went on without it, with "cancel_losers"'
    if reason == Verdict.RULE_FALSE.value:
        return "its rule is false"
    causes = skip_causes(state, name)
    if not causes:
        return "its join was not met"
    endings = [f"{cause} {describe_ending(state.tasks[cause].status)}" for cause in causes]
    return listing(endings, MAX_LISTED_TASKS)


def _wait_reason(state: FoldedRun, name: str, missing: MissingWorker | None) -> str:
    run = state.run
    node = state.nodes[name]
    task = state.tasks[name]
    if task.status is TaskStatus.READY and (divergence := divergence_of(state, name)):
        next_try = f". Another worker may try at {format_time(task.due)}" if task.due else ""
        return f"{divergence}{next_try}"

    if run.status is RunStatus.PAUSED:
        return f"the run was paused at position {run.paused_position}"

    if task.status is TaskStatus.READY and task.due:
        due = format_time(task.due)
        reason = f"attempt {task.attempts} gave the task back until {due}"
        if task.error:
            reason = f"attempt {task.attempts} failed ({task.error}), and its retry is due at {due}"
        if missing:
            reason += f", but {describe_missing_worker(state, missing)}"
        return reason

    if task.is_blocked(run):
        limit = state.awaited_limit(name)
        return f"the limit {limit} has had no place for it since position {task.blocked_position}"

    if node.owner and task.status is TaskStatus.PENDING:
        if node is node.owner.element:
            return f"{node.name} has not come to it"
        # The task is a compensation.
        endings = [_RUN_ENDINGS[ending] for ending in state.plan.definition.compensate_on]
        return f"it runs only if the run {' or '.join(endings)}" if endings else "it never runs"

    unfinished = wait_causes(state, name)
    if unfinished:
        verb = "has" if len(unfinished) == 1 else "have"
        return f"{listing(unfinished, MAX_LISTED_TASKS)} {verb} not ended"

    if run.is_held:
        return f"the run {describe_hold(state)}"

    if node.is_inline and task.status is TaskStatus.ENQUEUED:
        return f"it runs beside {state.function_of(task).id}, which has yet to start it"

    if run.status is RunStatus.PENDING or task.status is TaskStatus.ENQUEUED:
        if missing and (not missing.tasks or node.name in missing.tasks):
            return describe_missing_worker(state, missing)
        return "no worker has taken it yet"

    # Only a position in the middle of a commit can show a task that nothing holds back.
    return "it is decided on later in this same commit"
