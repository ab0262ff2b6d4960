"""Reads back the keys that a model writes and would not itself accept.

Those are a field's `serialization_alias`, and the names of computed fields.
"""

from typing import Any, get_args

from ...domain.values import Json, JsonObject
from .annotations import Alternatives, alternatives, class_of, fields_of, part_types


def has_one_way_keys(annotation: Any) -> bool:
    """Return whether any model within an annotation writes such keys."""
    unvisited = [annotation]
    visited_classes = set()
    while unvisited:
        for one in alternatives(unvisited.pop()):
            unvisited += get_args(one)
            fields = fields_of(one)
            if not fields or class_of(one) in visited_classes:
                continue
            if _computed_keys(one) or any(field.stored_key != field.name for field in fields):
                return True
            visited_classes.add(class_of(one))
            unvisited += (field.annotation for field in fields)
    return False


def restore_keys(annotation: Any, value: Json) -> Json:
    """Return a value with such keys renamed to their fields, or dropped if they are computed."""
    return _restore(alternatives(annotation), value)


def _restore(types: Alternatives, value: Json) -> Json:
    if isinstance(value, list):
        return [_restore(part_types(types, index), item) for index, item in enumerate(value)]
    if not isinstance(value, dict):
        return value
    restored = {key: _restore(part_types(types, key), item) for key, item in value.items()}
    models = [one for one in types if fields_of(one)]
    # In a union of models, it is not known yet which one the keys are from.
    return _with_field_names(models[0], restored) if len(models) == 1 else restored


def _with_field_names(model: Any, value: JsonObject) -> JsonObject:
    infos = getattr(class_of(model), "__pydantic_fields__", {})
    read_keys = {*infos, *(str(info.validation_alias) for info in infos.values())}
    names = {
        field.stored_key: field.name
        for field in fields_of(model)
        if field.stored_key not in read_keys and field.name not in value
    }
    dropped = _computed_keys(model) - read_keys
    return {names.get(key, key): item for key, item in value.items() if key not in dropped}


def _computed_keys(model: Any) -> set[str]:
    computed = getattr(class_of(model), "model_computed_fields", {})
    return {info.alias or name for name, info in computed.items()}
