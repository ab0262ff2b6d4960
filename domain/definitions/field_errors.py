"""Rewrites pydantic's validation errors in the terms of the user's document."""

import re
from collections.abc import Iterator
from typing import Any, get_args, get_origin

from pydantic import BaseModel
from pydantic_core import ErrorDetails

from ..errors import Place, Problem
from ..wording import QUOTED_NAME_WIDTH, quote, suggestion

KEY_MARKER = "[key]"
"""pydantic ends an error's location with this when a mapping's key is invalid, not its value."""

_EXPECTED_BY_ERROR_TYPE = {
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


def explain_field_error(
    error: ErrorDetails, model: type[BaseModel], model_place: Place, owner: str
) -> Problem:
    """Return the problem for one error from validating `model`.

    `model_place` is where the model is in the document. `owner` is what messages call the document.
    """
    location = tuple(part for part in error["loc"] if part != KEY_MARKER)
    place = model_place + location

    if error["type"] == "extra_forbidden":
        parent = _describe_place(place[:-1], owner)
        valid_keys = _valid_keys(model, location[:-1])
        hint = suggestion(str(place[-1]), valid_keys)
        message = (
            f"{parent} has the unknown key {quote(place[-1])}.{hint} "
            f"The keys are {', '.join(valid_keys)}."
        )
    elif error["type"] == "missing":
        parent = _describe_place(place[:-1], owner)
        message = f"{parent} lacks {quote(place[-1])}."
    else:
        message = f"{_describe_place(place, owner)}: {_describe_invalid_value(error)}"
        if not message.endswith((".", "?")):
            message += "."
    return Problem(message, place)


def _describe_invalid_value(error: ErrorDetails) -> str:
    error_type = error["type"]
    value = error["input"]
    if error_type == "value_error":  # One of our own validators wrote the message.
        return str(error["ctx"]["error"])
    if error_type == "literal_error":
        # pydantic gives the choices only as text, such as "'fail' or 'pause'".
        choices = re.findall(r"'(\w+)'", error["ctx"]["expected"])
        hint = suggestion(str(value), choices)
        return f"it must be one of {', '.join(choices)}, not {quote(value)}.{hint}"
    if error_type in _EXPECTED_BY_ERROR_TYPE:
        return f"it must be {_EXPECTED_BY_ERROR_TYPE[error_type]}, not {quote(value)}"
    requirement = error["msg"].replace("Input should", "it must")
    return f"{requirement}, not {quote(value)}"


def _describe_place(place: Place, owner: str) -> str:
    """Name a place in a definition, such as `"retry.delay" of task "quote"`."""
    if len(place) > 1 and place[0] == "tasks":
        owner = f"task {quote(place[1], QUOTED_NAME_WIDTH)}"
        place = place[2:]
    if not place:
        return owner
    path = ".".join(str(part) for part in place)
    return f"{quote(path)} of {owner}"


def _valid_keys(model: type[BaseModel], location: Place) -> list[str]:
    """Return the keys of the model that is nested at `location` inside `model`."""
    parts = iter(location)
    for part in parts:
        if isinstance(part, int):  # An index into a list does not change the model.
            continue
        annotation = model.model_fields[part].annotation
        model = next(_models_in(annotation))
        if get_origin(annotation) is dict:
            next(parts, None)  # Skip the user's own key, such as a task's name.
    return [field.alias or name for name, field in model.model_fields.items()]


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)
