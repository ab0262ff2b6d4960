"""Checks that the fields of a definition, each valid by itself, agree with each other."""

from collections.abc import Container, Iterable, Iterator
from graphlib import CycleError, TopologicalSorter

from ..errors import Place, Problem
from ..wording import QUOTED_NAME_WIDTH, listing, quote, suggestion
from .limits import Limit
from .workflow import BODY_KINDS, TASK_KINDS, Quorum, TaskDefinition, WorkflowDefinition

_KEYS_NEEDING_WORKER = ("invokes", "queue")
_LONG_CYCLE_LENGTH = 30
_TASKS_SHOWN_OF_LONG_CYCLE = 20

_KeyProblem = tuple[str, str]
"""The key of a task that is at fault, and the message to follow the task's name."""


def consistency_problems(
    workflow: WorkflowDefinition, declared_tasks: Container[str]
) -> Iterator[Problem]:
    """Yield the problems with a workflow's references, combinations of keys and graph.

    `declared_tasks` includes the tasks that were dropped from `workflow` as invalid, so that a
    reference to one of them is not reported as a second problem.
    """

    def unknown_tasks(names: Iterable[str], place: Place, referrer: str) -> Iterator[Problem]:
        for index, name in enumerate(names):
            if name not in declared_tasks:
                quoted = quote(name, QUOTED_NAME_WIDTH)
                hint = suggestion(name, workflow.tasks)
                yield Problem(f"{referrer} {quoted}, which does not exist.{hint}", (*place, index))

    limits_by_name: dict[str, Limit] = {}
    for name, task in workflow.tasks.items():
        yield from unknown_tasks(task.needs, ("tasks", name, "needs"), f'task "{name}" needs')
        for key, message in _task_problems(task, limits_by_name):
            yield Problem(f'task "{name}" {message}', ("tasks", name, key))

    if workflow.output is not None:
        yield from unknown_tasks([workflow.output], ("output",), "the output is the task")
    success = workflow.success
    yield from unknown_tasks(success.optional, ("success", "optional"), "success.optional lists")
    for index, case in enumerate(success.cases):
        place = ("success", "cases", index, "required")
        yield from unknown_tasks(case.required, place, "a success case requires")
    if workflow.timezone is not None and workflow.schedule is None:
        yield Problem('the workflow has a "timezone", but no "schedule".', ("timezone",))
    yield from _signal_problems(workflow)
    yield from _cycle_problems(workflow)


def _signal_problems(workflow: WorkflowDefinition) -> Iterator[Problem]:
    """A signal is checked when it arrives, which may be before it is known who will take it."""
    waits = {name: task.wait for name, task in workflow.tasks.items() if task.signal}
    first_takers: dict[str, tuple[str, object]] = {}
    for name, wait in waits.items():
        assert wait
        assert wait.signal
        first_name, first_schema = first_takers.setdefault(wait.signal, (name, wait.schema_))
        if wait.schema_ != first_schema:
            message = (
                f'tasks "{first_name}" and "{name}" wait for "{wait.signal}" with different '
                "schemas. Make them the same, or rename one signal."
            )
            yield Problem(message, ("tasks", name, "wait_for"))


def _cycle_problems(workflow: WorkflowDefinition) -> Iterator[Problem]:
    needs = {name: task.needs for name, task in workflow.tasks.items()}
    try:
        TopologicalSorter(needs).prepare()
    except CycleError as error:
        # graphlib lists each task before its dependant. The message follows "needs" instead.
        cycle = list(reversed(error.args[1]))
        if len(cycle) >= _LONG_CYCLE_LENGTH:
            cycle = [*cycle[:_TASKS_SHOWN_OF_LONG_CYCLE], "…", cycle[-1]]
        path = " -> ".join(cycle)
        message = f"tasks need each other in a cycle: {path}. Remove one of these needs."
        yield Problem(message, ("tasks", cycle[0], "needs"))


def _task_problems(task: TaskDefinition, limits_by_name: dict[str, Limit]) -> Iterator[_KeyProblem]:
    yield from _kind_problems(task)
    yield from _argument_problems(task)
    yield from _dependency_problems(task)
    for limit in task.limits:
        first_limit = limits_by_name.setdefault(limit.name, limit)
        if limit != first_limit:
            conflict = f"has the limit {limit}, and another has {first_limit}."
            yield "limit", f"{conflict} Make them the same, or rename one."


def _kind_problems(task: TaskDefinition) -> Iterator[_KeyProblem]:
    """Yield the keys that do not suit what the task does."""
    kinds = [kind for kind in TASK_KINDS if getattr(task, kind) is not None]
    if len(kinds) > 1:
        yield kinds[1], f"has {listing(kinds)}, but can do only one. Split it into tasks."
    for key in _KEYS_NEEDING_WORKER:
        if getattr(task, key) is None:
            continue
        for kind in kinds:
            if kind not in BODY_KINDS:
                yield key, f'has "{key}" and "{kind}", which no worker runs. Remove one.'
    if task.sleep is not None and task.timeout:
        yield "timeout", 'has "sleep" and "timeout". Keep the shorter, as "sleep".'
    if task.sleep_until is not None and task.timeout:
        yield "timeout", 'has "sleep_until" and "timeout". Bound the run with its own "timeout".'
    if task.max_parallel and task.for_each is None:
        yield "max_parallel", 'has "max_parallel", which bounds elements, but no "for_each".'
    if task.failures != "wait" and task.for_each is None:
        yield "failures", 'has "failures", which is about elements, but no "for_each".'
    if task.isolate and task.call is None:
        yield "isolate", 'has "isolate", which is for a function, but no "call".'
    if task.durable and task.call is None:
        yield "durable", 'has "durable", which is for a function, but no "call".'
    if task.durable and task.isolate:
        yield "isolate", 'has "durable" and "isolate". Give "isolate" to its steps instead.'
    if task.durable and task.invokes is not None:
        yield "durable", 'has "durable" and "invokes". Invoke the graph in a task of its own.'
    if task.isolate and task.invokes is not None:
        yield "isolate", 'has "isolate" and "invokes". Invoke the graph in a task of its own.'


def _argument_problems(task: TaskDefinition) -> Iterator[_KeyProblem]:
    for key, arguments in (("with", task.with_), ("args_from", task.args_from)):
        if arguments and task.call is None:
            yield key, f'has "{key}", which fills a function\'s parameters, but no "call".'
    for parameter in task.with_:
        if parameter in task.args_from:
            yield "args_from", f'gives {quote(parameter)} in both "with" and "args_from". Keep one.'


def _dependency_problems(task: TaskDefinition) -> Iterator[_KeyProblem]:
    """Yield the keys that ask for more dependencies, or for other ones, than `needs` lists."""
    need_count = len(task.needs)
    if isinstance(task.join, Quorum) and 0 < need_count < task.join.quorum:
        yield "join", f"has a quorum of {task.join.quorum}, but it must be from 1 to {need_count}."
    if task.cancel_losers and task.join == "all":
        yield "cancel_losers", 'has "cancel_losers", which needs a "join" of any or a quorum.'

    references = {
        "when": task.when.tasks() if task.when else (),
        "args_from": task.args_from.values(),
        "results_from": task.results_from or (),
    }
    needs = set(task.needs)
    for key, names in references.items():
        for name in dict.fromkeys(names):
            if name not in needs:
                hint = suggestion(name, task.needs) or " Add it there."
                yield key, f'names {quote(name)} in "{key}", but not in "needs".{hint}'
