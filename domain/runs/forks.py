"""What a fork takes over from its origin."""

from collections.abc import Collection

from ..definitions.plan import Plan, compensation_name, split_task_name
from ..errors import InputError, RefusedError
from ..statuses import RunStatus, TaskStatus
from ..values import JsonObject, fingerprint
from .commands import CreateRun
from .renewals import renewals_after
from .state import FoldedRun
from .task import Task


def fork(
    origin: FoldedRun, from_task: str | None, values: JsonObject, plan: Plan | None
) -> CreateRun:
    """Return the start of a run that goes on from a fold, without a task and all below it."""
    again = _compensated(origin)
    if from_task is not None:
        origin.node(from_task)
        again.add(from_task.removesuffix(compensation_name("")))
    stale = again & origin.plan.nodes.keys()
    again |= {split_task_name(name)[0] for name in again}
    for graph in (origin.plan, plan or origin.plan) if again else ():
        for node in graph.order:
            if not again.isdisjoint(node.definition.needs):
                again.add(node.name)
                stale.add(node.name)
    return _creation(origin, _with_elements(origin, again, stale), values, plan)


def retry(origin: FoldedRun, values: JsonObject, plan: Plan | None) -> CreateRun:
    """Return the start of a run that repeats what failed or was cancelled, with the same keys."""
    if origin.run.status not in (RunStatus.FAILED, RunStatus.CANCELLED):
        cure = "resume --retry" if origin.run.status is RunStatus.PAUSED else "fork"
        raise RefusedError(
            f"run {origin.id} cannot be retried: it is {origin.run.status}. "
            f'Only a failed or cancelled run can; see "wakeline {cure}".'
        )
    tasks, optional = origin.tasks, origin.plan.definition.success.optional
    again, stale = _compensated(origin), set[str]()
    again |= {split_task_name(name)[0] for name in again}
    for node in origin.plan.order:
        task = tasks[node.name]
        # A failure that was allowed, and that a fallback made up for, is not what went wrong.
        made_up_for = node.name in optional and any(
            tasks[below.name].status is TaskStatus.COMPLETED for below in node.dependants
        )
        failed = task.status is TaskStatus.FAILED and not made_up_for
        completed = task.status is TaskStatus.COMPLETED
        above = origin.contexts.upstream(node.name) if completed else node.definition.needs
        if not again.isdisjoint(above):
            stale.add(node.name)
        if failed or task.was_cancelled or node.name in stale:
            again.add(node.name)
    creation = _creation(origin, _with_elements(origin, again, stale), values, plan)
    keys = {"key_seed": origin.run.key_seed, "renewed": renewals_after(origin) or None}
    return creation.model_copy(update=keys)


def _compensated(origin: FoldedRun) -> set[str]:
    """Return the tasks and elements whose compensation has begun."""
    suffix = compensation_name("")
    begun = (name for name, task in origin.tasks.items() if task.attempts and name.endswith(suffix))
    return {name.removesuffix(suffix) for name in begun}


def _with_elements(origin: FoldedRun, again: set[str], stale: Collection[str]) -> set[str]:
    """Add the elements of the tasks that must start from nothing."""
    nodes = (origin.plan.nodes[name] for name in stale if name in origin.plan.nodes)
    return again | {task.id for node in nodes for task in origin.tasks_of(node)}


def _creation(
    origin: FoldedRun, again: Collection[str], values: JsonObject, plan: Plan | None
) -> CreateRun:
    plan, created = plan or origin.plan, origin.run.created
    kept = kept_tasks(origin, again, plan)
    for name in filter(plan.nodes.__contains__, kept) if plan is not origin.plan else ():
        added = set(plan.nodes[name].definition.needs) - {*origin.plan.nodes[name].definition.needs}
        if unmet := sorted(added - kept.keys()):
            raise InputError(
                f'"{name}" would be kept, but in the new definition it needs "{unmet[0]}", which '
                f'has yet to run. Fork from "{name}", so that it runs again after that.'
            )
    return CreateRun(
        plan=plan,
        input=created.input,
        origin={"run": origin.id, "position": origin.position, "hash": origin.head},
        changes=[*created.changes, *([values] if values else [])] or None,
        signals=_signals(origin, kept) or None,
        kept=kept,
    )


def kept_tasks(origin: FoldedRun, again: Collection[str], plan: Plan) -> dict[str, JsonObject]:
    """Return the data of a `task.kept` event for each task that does not run again."""
    kept: dict[str, JsonObject] = {}
    ended = (
        task for task in origin.tasks.values() if task.ended_position and not task.was_cancelled
    )
    for task in sorted(ended, key=lambda task: task.ended_position):
        if task.id in again or task.id not in plan.nodes:
            continue
        sources = [source for source in origin.contexts.upstream(task.id) if source in kept]
        kept[task.id] = {
            "status": str(task.status),
            "attempts": task.attempts,
            "generation": _generation(origin, task),
            "after": None if tuple(sources) == plan.nodes[task.id].definition.needs else sources,
            "result": task.result,
            "error": task.error and task.error.to_json(),
            "reason": task.skip_reason,
        }
    return kept | _kept_elements(origin, again, plan, kept)


def _kept_elements(
    origin: FoldedRun, again: Collection[str], plan: Plan, kept: Collection[str]
) -> dict[str, JsonObject]:
    """Return the completed elements of tasks that go on, or that may have to be compensated."""
    found: dict[str, JsonObject] = {}
    for node in (node for node in origin.plan.order if node.element):
        new = plan.nodes.get(node.name)
        if not new or not new.element or (node.name in kept and not new.compensation):
            continue
        for task in origin.tasks_of(node):
            is_element = origin.plan.nodes[task.id] is node.element
            if is_element and task.status is TaskStatus.COMPLETED and task.id not in again:
                item = task.item or fingerprint(origin.facts(task.id).value("item"))
                found[task.id] = {
                    "status": str(task.status),
                    "attempts": task.attempts,
                    "generation": _generation(origin, task),
                    "result": task.result,
                    "item": item,
                }
    return found


def _generation(origin: FoldedRun, task: Task) -> int:
    return len(origin.run.created.changes) if task.generation is None else task.generation


def _signals(origin: FoldedRun, kept: Collection[str]) -> list[JsonObject]:
    """Return what a fork knows of signals. A task that waits again needs a new one."""
    run = origin.run
    taken = sorted(
        (name, key, task)
        for (name, key), task in run.signal_keys.items()
        if task and (task in kept or split_task_name(task)[0] in kept)
    )
    waiting = (signal for name in sorted(run.inbox) for signal in run.inbox[name])
    return [*({"name": name, "key": key, "task": task} for name, key, task in taken), *waiting]
