"""Finds all that is wrong with a definition at once, and says it in the user's terms."""

import re
from collections.abc import Iterable, Iterator, Mapping
from graphlib import CycleError, TopologicalSorter
from itertools import islice
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from ..errors import Place, Problem
from ..wording import listing, quote, suggestion
from .limits import Limit
from .workflow import KINDS, MAX_TASKS, Quorum, TaskDefinition, WorkflowDefinition

MOST_PROBLEMS = 100
_WORKFLOW = "the workflow"
_SHAPES = {
    "dict_type": "a mapping of keys to values",
    "model_type": "a mapping of keys to values",
    "tuple_type": "a list",
    "string_type": "text",
    "int_type": "a whole number",
    "int_parsing": "a whole number",
    "int_from_float": "a whole number",
    "bool_type": "true or false",
    "bool_parsing": "true or false",
    "too_short": "a list of at least one",
}


def validate(document: object) -> tuple[WorkflowDefinition | None, list[Problem]]:
    """Return the definition in `document` and its problems.

    Where there are problems, the definition is what remains without the faulty fields: good
    for finding further problems, and for nothing else.
    """
    if not isinstance(document, Mapping):
        message = f'a workflow is a mapping with "name" and "tasks", not {quote(document)}.'
        return None, [Problem(message)]
    fields = _without_blanks(document)
    tasks = fields.get("tasks", {})
    if isinstance(tasks, Mapping):
        if len(tasks) > MAX_TASKS:
            message = f"it has {len(tasks):,} tasks, and the limit is {MAX_TASKS:,}. Split it."
            return None, [Problem(message, ("tasks",))]
        fields["tasks"] = {name: _without_blanks(task) for name, task in tasks.items()}
    problems = [] if tasks else [Problem('the workflow has no "tasks". Add one.', ("tasks",))]
    definition: WorkflowDefinition | None
    try:
        definition = WorkflowDefinition.model_validate(fields)
    except ValidationError as error:
        faults = error.errors(include_url=False)
        problems += (
            _explain(fault, WorkflowDefinition, (), _WORKFLOW) for fault in faults[:MOST_PROBLEMS]
        )
        definition = _remainder(fields, [fault["loc"] for fault in faults])
    if definition:
        found = _graph_problems(definition, fields["tasks"])
        problems += islice(found, MOST_PROBLEMS)
    return definition, problems


def field_problems(
    model: type[BaseModel], fields: object, at: Place, owner: str = _WORKFLOW
) -> list[Problem]:
    """Return what is wrong with one part of a document, whatever the other parts may be."""
    try:
        model.model_validate(_without_blanks(fields))
    except ValidationError as error:
        return [_explain(fault, model, at, owner) for fault in error.errors(include_url=False)]
    return []


def _without_blanks(fields: Any) -> Any:
    """Treat a key with no value as one that is absent."""
    if isinstance(fields, Mapping):
        return {key: value for key, value in fields.items() if value is not None}
    return {} if fields is None else fields


def _remainder(fields: dict[str, Any], places: list[Place]) -> WorkflowDefinition | None:
    if not isinstance(fields["tasks"], dict):
        return None
    tasks = {name: dict(t) if isinstance(t, dict) else {} for name, t in fields["tasks"].items()}
    rest = {**fields, "tasks": tasks}
    for place in places:
        if place[0] != "tasks":
            rest.pop(str(place[0]), None)
        elif place[-1] == "[key]" and len(place) == 3:
            tasks.pop(place[1], None)
        elif len(place) > 2:
            tasks.get(place[1], {}).pop(place[2], None)
    try:
        return WorkflowDefinition.model_validate({"name": "unnamed", **rest})
    except ValidationError:
        return None


def _explain(fault: ErrorDetails, model: type[BaseModel], at: Place, owner: str) -> Problem:
    place = (*at, *(part for part in fault["loc"] if part != "[key]"))
    kind, given = fault["type"], fault["input"]
    if kind == "extra_forbidden":
        known = _keys_at(model, place[len(at) : -1])
        hint = suggestion(str(place[-1]), known)
        text = f"has the unknown key {quote(place[-1])}.{hint} The keys are {', '.join(known)}."
        return Problem(f"{_subject(place[:-1], owner)} {text}", place)
    if kind == "missing":
        return Problem(f"{_subject(place[:-1], owner)} lacks {quote(place[-1])}.", place)
    if kind == "value_error":
        text = str(fault["ctx"]["error"])
    elif kind == "literal_error":
        accepted = re.findall(r"'(\w+)'", fault["ctx"]["expected"])
        hint = suggestion(str(given), accepted)
        text = f"it must be one of {', '.join(accepted)}, not {quote(given)}.{hint}"
    elif kind in _SHAPES:
        text = f"it must be {_SHAPES[kind]}, not {quote(given)}"
    else:
        text = f"{fault['msg'].replace('Input should', 'it must')}, not {quote(given)}"
    return Problem(f"{_subject(place, owner)}: {text}{'' if text[-1] in '.?' else '.'}", place)


def _subject(place: Place, owner: str) -> str:
    """Name a place in a definition: `"retry.delay" of task "quote"`."""
    if place[:1] == ("tasks",) and len(place) > 1:
        owner, place = f"task {quote(place[1], 210)}", place[2:]
    return f"{quote('.'.join(map(str, place)))} of {owner}" if place else owner


def _keys_at(model: type[BaseModel], place: Place) -> list[str]:
    parts = iter(place)
    for part in parts:
        if isinstance(part, str):
            annotation = model.model_fields[part].annotation
            model = next(_models_in(annotation))
            if get_origin(annotation) is dict:
                next(parts, None)
    return [field.alias or name for name, field in model.model_fields.items()]


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)


def _graph_problems(workflow: WorkflowDefinition, declared: Mapping[str, Any]) -> Iterator[Problem]:
    def unknown(names: Iterable[str], place: Place, claim: str) -> Iterator[Problem]:
        for index, name in enumerate(names):
            if name not in declared:
                hint = suggestion(name, workflow.tasks)
                text = f"{claim} {quote(name, 210)}, which does not exist.{hint}"
                yield Problem(text, (*place, index))

    limits: dict[str, Limit] = {}
    for name, task in workflow.tasks.items():
        if any(needed not in declared for needed in task.needs):
            yield from unknown(task.needs, ("tasks", name, "needs"), f'task "{name}" needs')
        for key, text in _task_problems(task):
            yield Problem(f'task "{name}" {text}', ("tasks", name, key))
        if task.limit and limits.setdefault(task.limit.name, task.limit) != task.limit:
            other = limits[task.limit.name]
            text = f'task "{name}" has the limit {task.limit}, and another has {other}.'
            yield Problem(f"{text} Make them the same, or rename one.", ("tasks", name, "limit"))
    if workflow.output is not None:
        yield from unknown([workflow.output], ("output",), "the output is the task")
    yield from unknown(workflow.success.optional, ("success", "optional"), "success.optional lists")
    for index, case in enumerate(workflow.success.cases):
        place = ("success", "cases", index, "required")
        yield from unknown(case.required, place, "a success case requires")
    try:
        TopologicalSorter({name: task.needs for name, task in workflow.tasks.items()}).prepare()
    except CycleError as error:
        cycle = error.args[1][::-1]
        shown = cycle if len(cycle) < 30 else [*cycle[:20], "…", cycle[-1]]
        text = f"tasks need each other in a cycle: {' -> '.join(shown)}. Remove one of these needs."
        yield Problem(text, ("tasks", cycle[0], "needs"))


def _task_problems(task: TaskDefinition) -> Iterator[tuple[str, str]]:
    kinds = [kind for kind in KINDS if getattr(task, kind) is not None]
    if len(kinds) > 1:
        yield kinds[1], f"has {listing(kinds)}, but can do only one. Split it into tasks."
    needs_no_worker = {"workflow", "sleep", "wait_for"}.intersection(kinds)
    for key in (key for key in ("invokes", "queue") if getattr(task, key) is not None):
        for kind in needs_no_worker:
            yield key, f'has "{key}" and "{kind}", which no worker runs. Remove one.'
    if task.sleep is not None and task.timeout:
        yield "timeout", 'has "sleep" and "timeout". Keep the shorter, as "sleep".'
    if task.max_parallel and task.for_each is None:
        yield "max_parallel", 'has "max_parallel", which bounds elements, but no "for_each".'
    for key, given in (("with", task.with_), ("args_from", task.args_from)):
        if given and task.call is None:
            yield key, f'has "{key}", which fills a function\'s parameters, but no "call".'
    for parameter in task.with_.keys() & task.args_from.keys():
        yield "args_from", f'gives {quote(parameter)} in both "with" and "args_from". Keep one.'
    if isinstance(task.join, Quorum) and 0 < len(task.needs) < task.join.quorum:
        most = len(task.needs)
        yield "join", f"has a quorum of {task.join.quorum}, but it must be from 1 to {most}."
    named = {
        "when": task.when.tasks() if task.when else (),
        "args_from": task.args_from.values(),
        "results_from": task.results_from or (),
    }
    needs = set(task.needs)
    for key, sources in named.items():
        for source in dict.fromkeys(sources):
            if source not in needs:
                hint = suggestion(source, task.needs) or " Add it there."
                yield key, f'names {quote(source)} in "{key}", but not in "needs".{hint}'
