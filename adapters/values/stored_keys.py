"""Reads back the keys that a model writes and would not itself accept.

A field is stored under its serialization alias, or else its name, and is read by its validation
alias. A computed field is stored, and not read at all.
"""

from collections.abc import Iterator
from typing import Any, get_args

from pydantic import AliasChoices, AliasPath

from ...domain.values import Json, JsonObject
from .annotations import Alternatives, alternatives, class_of, fields_of, part_types


def has_one_way_keys(annotation: Any) -> bool:
    """Return whether any model within an annotation writes such keys."""
    return any(_moves(model) or _computed_keys(model) for model in _models_within(annotation))


def restore_keys(annotation: Any, value: Json) -> Json:
    """Return a value in which such keys are where their fields read them, or are dropped."""
    return _restore(alternatives(annotation), value)


def _models_within(annotation: Any) -> Iterator[Any]:
    unvisited = [annotation]
    visited: list[Any] = []  # An annotation may be recursive, and need not be hashable.
    while unvisited:
        for one in alternatives(unvisited.pop()):
            if one in visited:
                continue
            visited.append(one)
            unvisited += get_args(one)
            if fields := fields_of(one):
                yield one
                unvisited += (field.annotation for field in fields)


def _restore(types: Alternatives, value: Json) -> Json:
    if isinstance(value, list):
        return [_restore(part_types(types, index), item) for index, item in enumerate(value)]
    if not isinstance(value, dict):
        return value
    stored = {key: _restore(part_types(types, key), item) for key, item in value.items()}
    models = [one for one in types if fields_of(one)]
    restored = dict(stored)
    # In a union it is not known yet which model the keys are from, so the stored ones stay.
    if len(models) == 1:
        for key in (_moves(models[0]).keys() | _computed_keys(models[0])) - _read_keys(models[0]):
            restored.pop(key, None)
    for model in models:
        for key, path in _moves(model).items():
            if key in stored:
                _set_default(restored, path, stored[key])
    return restored


def _moves(model: Any) -> dict[str, list[str | int]]:
    """Return where each field is read, by its stored key, for those that are not read there."""
    moves = {}
    for name, info in _field_infos(model).items():
        stored_key = info.serialization_alias or name
        paths = _read_paths(name, info)
        if [stored_key] not in paths:
            moves[stored_key] = paths[0]
    return moves


def _read_keys(model: Any) -> set[str | int]:
    infos = _field_infos(model).items()
    return {path[0] for name, info in infos for path in _read_paths(name, info)}


def _read_paths(name: str, info: Any) -> list[list[str | int]]:
    alias = info.validation_alias or name
    if isinstance(alias, AliasChoices):
        return alias.convert_to_aliases()
    return [alias.path if isinstance(alias, AliasPath) else [alias]]


def _field_infos(model: Any) -> dict[str, Any]:
    return getattr(class_of(model), "__pydantic_fields__", {})


def _computed_keys(model: Any) -> set[str]:
    computed = getattr(class_of(model), "model_computed_fields", {})
    return {info.alias or name for name, info in computed.items()}


def _set_default(container: JsonObject | list[Json], path: list[str | int], value: Json) -> None:
    """Put a value at a path, unless there is one already or something else is in the way."""
    step, *rest = path
    item = value
    if rest:
        item = [] if isinstance(rest[0], int) else {}
    if isinstance(container, dict) and isinstance(step, str):
        item = container.setdefault(step, item)
    elif isinstance(container, list) and isinstance(step, int) and step >= 0:
        container += [None] * (step + 1 - len(container))
        if container[step] is None:
            container[step] = item
        item = container[step]
    if rest and isinstance(item, dict | list):
        _set_default(item, rest, value)
