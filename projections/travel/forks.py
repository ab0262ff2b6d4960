"""What a fork takes over from its origin."""

from collections.abc import Collection

from ...domain.commands import CreateRun
from ...domain.errors import InputError, RefusedError
from ...domain.plan import Plan
from ...domain.statuses import RunStatus, TaskStatus
from ...domain.values import JsonObject
from ..fold import Fold


def fork(origin: Fold, from_task: str | None, values: JsonObject, plan: Plan | None) -> CreateRun:
    """Return the start of a run that goes on from a fold, without a task and all below it."""
    again = {origin.plan.node(from_task).name} if from_task is not None else set()
    for graph in (origin.plan, plan or origin.plan) if again else ():
        for node in graph.order:
            if not again.isdisjoint(node.definition.needs):
                again.add(node.name)
    return _creation(origin, again, values, plan, key_seed=None)


def retry(origin: Fold, values: JsonObject, plan: Plan | None) -> CreateRun:
    """Return the start of a run that repeats what failed or was cancelled, with the same keys."""
    if origin.run.status not in (RunStatus.FAILED, RunStatus.CANCELLED):
        cure = "resume --retry" if origin.run.status is RunStatus.PAUSED else "fork"
        raise RefusedError(
            f"run {origin.id} cannot be retried: it is {origin.run.status}. "
            f'Only a failed or cancelled run can; see "wakeline {cure}".'
        )
    tasks, optional = origin.tasks, origin.plan.definition.success.optional
    again: set[str] = set()
    for node in origin.plan.order:
        task = tasks[node.name]
        # A failure that was allowed, and that a fallback made up for, is not what went wrong.
        made_up_for = node.name in optional and any(
            tasks[below.name].status is TaskStatus.COMPLETED for below in node.dependants
        )
        failed = task.status is TaskStatus.FAILED and not made_up_for
        completed = task.status is TaskStatus.COMPLETED
        above = origin.contexts.sources(node.name) if completed else node.definition.needs
        if failed or task.was_cancelled or not again.isdisjoint(above):
            again.add(node.name)
    return _creation(origin, again, values, plan, origin.run.key_seed)


def _creation(
    origin: Fold,
    again: Collection[str],
    values: JsonObject,
    plan: Plan | None,
    key_seed: str | None,
) -> CreateRun:
    plan, created = plan or origin.plan, origin.run.created
    kept = kept_tasks(origin, again, plan)
    for name in kept if plan is not origin.plan else ():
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
        key_seed=key_seed,
        kept=kept,
    )


def kept_tasks(origin: Fold, again: Collection[str], plan: Plan) -> dict[str, JsonObject]:
    """Return the data of a `task.kept` event for each task that does not run again."""
    kept: dict[str, JsonObject] = {}
    ended = (task for task in origin.tasks.values() if task.ended and not task.was_cancelled)
    for task in sorted(ended, key=lambda task: task.ended):
        if task.id in again or task.id not in plan.nodes:
            continue
        sources = [source for source in origin.contexts.sources(task.id) if source in kept]
        generation = len(origin.run.created.changes) if task.generation is None else task.generation
        kept[task.id] = {
            "status": str(task.status),
            "attempts": task.attempts,
            "generation": generation,
            "after": None if tuple(sources) == plan.nodes[task.id].definition.needs else sources,
            "result": task.result,
            "error": task.error and task.error.to_json(),
            "reason": task.skip_reason,
        }
    return kept
