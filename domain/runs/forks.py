"""The commands that create a fork or a retry of a run.

Both make a new run that keeps the outcomes of some tasks of its origin, and runs the others. They
differ in which tasks run again, and in that a retry reuses the origin's idempotency keys.

A task with `for_each` can run again in two ways. Usually it keeps its completed elements, and runs
only the rest. If it runs "from scratch", all of its elements run again as well.

A durable function that runs again keeps its steps up to a "cut": see `kept_steps.py`.
"""

from collections.abc import Collection, Mapping

from ..definitions.graph import TaskNode
from ..definitions.plan import Plan
from ..definitions.task_names import compensation_name, split_task_name
from ..errors import InputError, RefusedError
from ..statuses import RUN_RETRYABLE, RunStatus, TaskStatus
from ..times import format_time
from ..values import JsonObject, fingerprint
from .commands import CreateRun
from .kept_steps import kept_steps, retry_cut, unfit_waits
from .renewals import renewals_after
from .run import BY_THE_START
from .state import FoldedRun
from .task import LOST_RACE, Task
from .waits import listening_since


def fork(
    origin: FoldedRun, from_task: str | None, values: JsonObject, plan: Plan | None
) -> CreateRun:
    """Return the command that creates a run which goes on from the state `origin`.

    `from_task`, any compensated task, and all that depends on those run again. `values` are written
    over the context. `plan` replaces the origin's definition, if it is given.
    """
    plan = plan or origin.plan
    rerun = _compensated_tasks(origin)
    from_step = None
    if from_task is not None:
        origin.node(from_task)  # This raises if there is no such task.
        if origin.tasks[from_task].call:
            from_step = origin.tasks[from_task]
        else:
            rerun.add(_without_compensation_suffix(from_task))
    from_scratch = {name for name in rerun if name in origin.plan.nodes}
    cuts = dict.fromkeys(rerun, 0)
    if from_step:
        function = origin.function_of(from_step)
        cuts.setdefault(function.id, from_step.ended_position or origin.position + 1)
        rerun.add(function.id)
    rerun |= _declared_tasks(rerun)
    # A dependency in either definition is enough to make a task run again.
    for node in (*origin.plan.order, *plan.order):
        if not rerun.isdisjoint(node.definition.needs):
            rerun.add(node.name)
            from_scratch.add(node.name)
    from_scratch = _with_elements(origin, from_scratch)
    cuts |= dict.fromkeys(from_scratch, 0)
    steps = {from_step.id} if from_step else set()
    return _create_command(origin, rerun | from_scratch | steps, cuts, values, plan)


def retry(origin: FoldedRun, values: JsonObject, plan: Plan | None) -> CreateRun:
    """Return the command that creates a run which repeats what failed, was cancelled or undone."""
    _require_retryable(origin)
    rerun = _compensated_tasks(origin)
    cuts = {function: retry_cut(origin, function) for function in origin.steps.journals}
    cuts |= dict.fromkeys(rerun, 0)
    rerun |= _declared_tasks(rerun)
    from_scratch = set()
    for node in origin.plan.order:
        if not rerun.isdisjoint(_relevant_dependencies(origin, node)):
            rerun.add(node.name)
            from_scratch.add(node.name)
        elif _went_wrong(origin, node):
            rerun.add(node.name)
    from_scratch = _with_elements(origin, from_scratch)
    cuts |= dict.fromkeys(from_scratch, 0)
    rerun |= from_scratch | unfit_waits(origin)
    command = _create_command(origin, rerun, cuts, values, plan or origin.plan)
    return command.model_copy(
        update={"key_seed": origin.run.key_seed, "renewed": renewals_after(origin) or None}
    )


def kept_tasks(origin: FoldedRun, rerun: Collection[str], plan: Plan) -> dict[str, JsonObject]:
    """Return the data of a `Task.Kept` event for each task and element that does not run again."""
    ended = [task for task in origin.tasks.values() if task.has_ended and not task.was_cancelled]
    # In this order, every task comes after the dependencies that its context came from.
    ended.sort(key=lambda task: task.ended_position)
    kept: dict[str, JsonObject] = {}
    for task in ended:
        if task.id in rerun or task.id not in plan.nodes:
            continue
        sources = [source for source in origin.contexts.upstream(task.id) if source in kept]
        saw_all_needs = tuple(sources) == plan.nodes[task.id].definition.needs
        kept[task.id] = {
            "status": str(task.status),
            "attempts": task.attempts,
            "generation": origin.contexts.generation(task.id),
            "after": None if saw_all_needs else sources,
            "result": task.result,
            "error": task.error.to_json() if task.error else None,
            "reason": task.skip_reason,
        }
    for task in reversed(ended):
        # A race that is run again needs its losers back.
        if task.skip_reason == LOST_RACE and task.id in kept:
            dependants = plan.nodes[task.id].dependants
            if not all(dependant.name in kept for dependant in dependants):
                del kept[task.id]
    return kept | _kept_elements(origin, rerun, plan, kept)


def _require_retryable(origin: FoldedRun) -> None:
    status = origin.run.status
    if status in RUN_RETRYABLE:
        return
    alternative = "resume --retry" if status is RunStatus.PAUSED else "fork"
    raise RefusedError(
        f"run {origin.id} cannot be retried: it is {status}. "
        f'Only a failed or cancelled run can; see "wakeline {alternative}".'
    )


def _relevant_dependencies(origin: FoldedRun, node: TaskNode) -> Collection[str]:
    """Return the dependencies that make a retry run a task again, if they run again themselves.

    A completed task is not affected by a dependency that ended too late for the task to see it.
    """
    if origin.tasks[node.name].status is TaskStatus.COMPLETED:
        return origin.contexts.upstream(node.name)
    return node.definition.needs


def _went_wrong(origin: FoldedRun, node: TaskNode) -> bool:
    """Return whether a task was cancelled, or failed in a way that a retry should repeat."""
    task = origin.tasks[node.name]
    if task.status is not TaskStatus.FAILED:
        return task.was_cancelled
    # The failure of an optional task is settled once a dependant, its fallback, has completed.
    is_optional = node.name in origin.plan.definition.success.optional
    has_completed_fallback = any(
        origin.tasks[dependant.name].status is TaskStatus.COMPLETED for dependant in node.dependants
    )
    return not (is_optional and has_completed_fallback)


def _compensated_tasks(origin: FoldedRun) -> set[str]:
    """Return the tasks and elements whose compensation has started, so their work may be undone."""
    compensated = set()
    for name, task in origin.tasks.items():
        _, _, is_compensation = split_task_name(name)
        if is_compensation and task.attempts:
            compensated.add(_without_compensation_suffix(name))
    return compensated


def _without_compensation_suffix(name: str) -> str:
    return name.removesuffix(compensation_name(""))


def _declared_tasks(names: Collection[str]) -> set[str]:
    """Return the declared tasks that these tasks and elements belong to."""
    return {split_task_name(name)[0] for name in names}


def _with_elements(origin: FoldedRun, declared: Collection[str]) -> set[str]:
    """Return those of these declared tasks that the origin has, and all that belongs to them."""
    names: set[str] = set()
    for name in declared:
        if name in origin.plan.nodes:
            names.update(task.id for task in origin.tasks_of(origin.nodes[name]))
    return names


def _create_command(
    origin: FoldedRun,
    rerun: Collection[str],
    cuts: Mapping[str, int],
    values: JsonObject,
    plan: Plan,
) -> CreateRun:
    kept = kept_tasks(origin, rerun, plan)
    if plan is not origin.plan:
        _require_new_dependencies_are_kept(origin.plan, plan, kept)
    for function in origin.steps.journals:
        if function not in kept and origin.declared_name(function) not in kept:
            kept |= kept_steps(origin, function, cuts.get(function), rerun, plan)
    changes = list(origin.run.created.changes)
    if values:
        changes.append(values)
    return CreateRun(
        plan=plan,
        input=origin.run.created.input,
        origin={"run": origin.id, "position": origin.position, "hash": origin.head},
        changes=changes or None,
        signals=_inherited_signals(origin, kept) or None,
        tags=origin.run.created.tags,
        listens_since=format_time(listening_since(origin)) if plan.awaits_events else None,
        headers=origin.run.created.headers,
        priority=origin.run.created.priority,
        kept=kept,
    )


def _require_new_dependencies_are_kept(
    old_plan: Plan, new_plan: Plan, kept: Collection[str]
) -> None:
    """Raise `InputError` if a kept task has gained a dependency that has not run yet."""
    for name in kept:
        if name not in new_plan.nodes:  # It is an element.
            continue
        old_needs = set(old_plan.nodes[name].definition.needs)
        new_needs = set(new_plan.nodes[name].definition.needs)
        unmet = [needed for needed in new_needs - old_needs if needed not in kept]
        if unmet:
            raise InputError(
                f'"{name}" would be kept, but in the new definition it needs "{min(unmet)}", which '
                f'has yet to run. Fork from "{name}", so that it runs again after that.'
            )


def _kept_elements(
    origin: FoldedRun, rerun: Collection[str], plan: Plan, kept_declared: Collection[str]
) -> dict[str, JsonObject]:
    """Return the data of a `Task.Kept` event for each completed element that the new run needs."""
    kept = {}
    for node in origin.plan.order:
        new_node = plan.nodes.get(node.name)
        if not (node.element and new_node and new_node.element):
            continue
        # A kept task's result holds those of its elements. The elements themselves matter only if
        # the new run may have to compensate them.
        if node.name in kept_declared and not new_node.compensation:
            continue
        for task in origin.tasks_of(node):
            is_element = origin.nodes[task.id] is node.element
            if is_element and task.status is TaskStatus.COMPLETED and task.id not in rerun:
                kept[task.id] = _kept_element(origin, task)
    return kept


def _kept_element(origin: FoldedRun, element: Task) -> JsonObject:
    # With the fingerprint, the new run can tell whether its list still has this item at this index.
    item = element.item or fingerprint(origin.facts(element.id).value("item"))
    return {
        "status": str(element.status),
        "attempts": element.attempts,
        "generation": origin.contexts.generation(element.id),
        "result": element.result,
        "item": item,
    }


def _inherited_signals(origin: FoldedRun, kept: Collection[str]) -> list[JsonObject]:
    """Return the keys of the signals that kept tasks took, and then the signals that none took.

    A signal that was taken by a task which runs again is forgotten. That task waits for a new
    signal, which may have the same key.
    """
    taken = []
    for (name, key), task in origin.run.signal_keys.items():
        if task is None:
            continue
        function = origin.plan.function_of(task)
        if (
            task in kept
            or function in kept
            or origin.declared_name(task) in kept
            or task == BY_THE_START
        ):
            taken.append((name, key, task))
    # Both maps are unordered, and the list is stored in an event, so both are sorted.
    signals = [{"name": name, "key": key, "task": task} for name, key, task in sorted(taken)]
    for name in sorted(origin.run.inbox):
        signals.extend(origin.run.inbox[name])
    return signals
