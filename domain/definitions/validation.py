"""Validates a workflow document, and reports all its problems at once."""

from collections.abc import Mapping
from itertools import islice
from typing import Any

from pydantic import BaseModel, ValidationError

from ..errors import Place, Problem
from ..wording import quote
from .consistency import consistency_problems
from .field_errors import KEY_MARKER, explain_field_error
from .workflow import MAX_TASKS, WorkflowDefinition

MAX_PROBLEMS = 100
"""How many problems each stage of validation reports at most."""

_WORKFLOW = "the workflow"


def validate(
    document: object, context: str | None = None
) -> tuple[WorkflowDefinition | None, list[Problem]]:
    """Return the definition in `document` and its problems.

    If there are problems, the definition lacks the invalid fields. Use it only to look for more
    problems. `context` is for pydantic's validators.
    """
    if not isinstance(document, Mapping):
        message = f'a workflow is a mapping with "name" and "tasks", not {quote(document)}.'
        return None, [Problem(message)]

    fields = _without_nulls(document)
    tasks = fields.get("tasks", {})
    if isinstance(tasks, Mapping):
        if len(tasks) > MAX_TASKS:
            message = f"it has {len(tasks):,} tasks, and the limit is {MAX_TASKS:,}. Split it."
            return None, [Problem(message, ("tasks",))]
        fields["tasks"] = {name: _without_nulls(task) for name, task in tasks.items()}

    definition, problems = _validate_fields(fields, context)
    if not tasks:
        problems.insert(0, Problem('the workflow has no "tasks". Add one.', ("tasks",)))
    if definition:
        problems += islice(consistency_problems(definition, fields["tasks"]), MAX_PROBLEMS)
    return definition, problems


def field_problems(
    model: type[BaseModel], fields: object, at: Place, owner: str = _WORKFLOW
) -> list[Problem]:
    """Validate one part of a document against `model`, and return its problems.

    `at` is the place of that part in the document. `owner` is what messages call the document.
    """
    try:
        model.model_validate(_without_nulls(fields))
    except ValidationError as error:
        field_errors = error.errors(include_url=False)
        return [explain_field_error(details, model, at, owner) for details in field_errors]
    return []


def _without_nulls(fields: Any) -> Any:
    """Treat a key without a value as absent, and a mapping that is null as empty."""
    if fields is None:
        return {}
    if isinstance(fields, Mapping):
        return {key: value for key, value in fields.items() if value is not None}
    return fields


def _validate_fields(
    fields: dict[str, Any], context: str | None
) -> tuple[WorkflowDefinition | None, list[Problem]]:
    try:
        return WorkflowDefinition.model_validate(fields, context=context), []
    except ValidationError as error:
        field_errors = error.errors(include_url=False)
    problems = [
        explain_field_error(details, WorkflowDefinition, (), _WORKFLOW)
        for details in field_errors[:MAX_PROBLEMS]
    ]
    invalid_places = [details["loc"] for details in field_errors]
    return _partial_definition(fields, invalid_places), problems


def _partial_definition(
    fields: dict[str, Any], invalid_places: list[Place]
) -> WorkflowDefinition | None:
    """Return the definition that is left without the invalid fields, if that much is valid."""
    if not isinstance(fields["tasks"], dict):
        return None
    tasks = {}
    for name, task in fields["tasks"].items():
        tasks[name] = dict(task) if isinstance(task, dict) else {}
    remaining = {**fields, "tasks": tasks}

    for place in invalid_places:
        match place:
            case ("tasks", task_name, marker) if marker == KEY_MARKER:
                tasks.pop(task_name, None)
            case ("tasks", task_name, key, *_):
                tasks.get(task_name, {}).pop(key, None)
            case (key, *_) if key != "tasks":
                remaining.pop(str(key), None)
    try:
        return WorkflowDefinition.model_validate({"name": "unnamed", **remaining})
    except ValidationError:
        return None
