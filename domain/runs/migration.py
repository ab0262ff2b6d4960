"""Whether a run may move to another definition: only if its past would have been the same."""

from collections.abc import Iterator

from ..definitions.graph import TaskNode
from ..definitions.input_schema import check_input, check_payload
from ..definitions.plan import Plan
from ..errors import InputError, RefusedError
from ..statuses import TaskStatus
from ..values import encode
from ..wording import listing
from .joins import DependencyCounts, Verdict, judge
from .state import FoldedRun
from .task import Task

_MAX_REASONS = 5
_DECIDED_SKIPS = {verdict.value for verdict in Verdict}


def require_migratable(state: FoldedRun, plan: Plan) -> None:
    """Raise `RefusedError`, with the tasks and the reasons, unless the run may follow a plan."""
    state.run.require_unfinished("migrated")
    reasons = list(_obstacles(state, plan))
    if not reasons:
        return
    shown = reasons[:_MAX_REASONS]
    if len(reasons) > len(shown):
        shown.append(f"and {len(reasons) - len(shown):,} more")
    raise RefusedError(
        f"run {state.id} cannot be migrated to {plan.label}: {'; '.join(shown).rstrip('.')}. "
        'Keep that as it was, or use "wakeline fork --with" for a new run.'
    )


def _obstacles(state: FoldedRun, plan: Plan) -> Iterator[str]:
    if plan.name != state.plan.name:
        yield f'it is a run of "{state.plan.name}"'
        return
    if state.all_ended() and (state.compensations.under_way or state.compensations.ended):
        yield "it is being compensated"
        return
    for old in state.plan.order:
        task = state.tasks[old.name]
        has_events = any(one.version for one in state.tasks_of(old))
        if has_events and (change := _change_to_past(state, task, plan.nodes.get(old.name))):
            yield f'"{task.id}" {_describe_status(task)}, but {change}'
    if state.steps and plan.is_durable_job != state.plan.is_durable_job:
        yield "the names of its steps would change, since it would gain or lose its other tasks"
    yield from _values_that_do_not_fit(state, plan)


def _change_to_past(state: FoldedRun, task: Task, new: TaskNode | None) -> str | None:
    """Return how a new node contradicts what has happened to a task, if it does."""
    old = state.nodes[task.id]
    if new is None:
        return "the new definition does not have it"
    if new.definition.needs != old.definition.needs:
        # Even their order decides which value the task saw.
        return f"its needs would change from {_needs_of(old)} to {_needs_of(new)}"
    if _kind_of(new) != _kind_of(old):
        return f"it would change from {_kind_of(old)} to {_kind_of(new)}"
    if _limits_of(new) != _limits_of(old) and _has_claim(state, old):
        return "it holds or awaits a place in its limit, and that would change"
    if _conditions_of(new) != _conditions_of(old):
        return _change_of_verdict(state, task, new)
    return None


def _change_of_verdict(state: FoldedRun, task: Task, new: TaskNode) -> str | None:
    """Decide on a task again by its new join and rule, from what it saw the first time."""
    was_skipped = task.skip_reason in _DECIDED_SKIPS
    counts = DependencyCounts()
    for name in state.contexts.upstream(task.id):
        counts.ended += 1
        counts.completed += state.tasks[name].status is TaskStatus.COMPLETED
        counts.awaited_ended += name in new.awaited
    verdict = judge(new, counts, state.facts)
    if verdict is Verdict.WAIT:
        return "its new join would have made it wait"
    if verdict is Verdict.RUN:
        return "its new join or rule would have let it run" if was_skipped else None
    if verdict.value == task.skip_reason:
        return None
    cause = "rule" if verdict is Verdict.RULE_FALSE else "join"
    return f"its new {cause} would have skipped it"


def _values_that_do_not_fit(state: FoldedRun, plan: Plan) -> Iterator[str]:
    try:
        if plan.definition.input != state.plan.definition.input:
            check_input(plan.name, plan.definition.input, state.run.created.input)
        for name in sorted(state.run.inbox):
            for signal in state.run.inbox[name]:
                check_payload(name, plan.signal_schema(name), signal.get("payload"))
    except InputError as error:
        yield str(error)


def _describe_status(task: Task) -> str:
    if task.status is TaskStatus.SKIPPED:
        return "was skipped"
    if task.status is TaskStatus.PENDING:
        return "has elements from an earlier run"
    return f"has {task.status}" if task.has_ended else f"is {task.status}"


def _needs_of(node: TaskNode) -> str:
    return listing(f'"{name}"' for name in node.definition.needs) or "none"


def _kind_of(node: TaskNode) -> str:
    """Return what the task does, as far as its events depend on that."""
    definition = node.definition
    if definition.durable:
        kind = "a durable function"
    elif (node.element or node).has_body:
        kind = "a task that a worker executes"
    elif definition.signal:
        kind = f'a wait for "{definition.signal}"'
    elif definition.wait:
        kind = f'a wait for the event "{definition.event}" with {encode(definition.wait.match)}'
    elif definition.workflow is not None:
        kind = "a child run"
    else:
        kind = "a sleep" if definition.sleeps else "a task that does nothing"
    return f'{kind} for each of "{definition.for_each}"' if node.element else kind


def _conditions_of(node: TaskNode) -> tuple[object, ...]:
    definition = node.definition
    return definition.join, str(definition.when), node.required, node.waits_for_all, node.awaited


def _limits_of(node: TaskNode) -> list[tuple[str, str | None]]:
    return [(limit.name, limit.per) for limit in node.definition.limits]


def _has_claim(state: FoldedRun, node: TaskNode) -> bool:
    return any(task.blocked_position and not task.has_ended for task in state.tasks_of(node))
