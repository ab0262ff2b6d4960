"""Finds the part of a value that is not the same after a trip through JSON.

A part whose annotation allows any value does not count. It is known to arrive as plain JSON. Nor
does one that was not of its type to begin with, such as a default that pydantic has not validated.
"""

from collections import deque
from collections.abc import Collection, Iterator, Mapping, Sequence, Set
from dataclasses import is_dataclass
from datetime import UTC, datetime
from enum import Enum
from typing import Any, NamedTuple

from pydantic import BaseModel

from ...domain.errors import Place
from .annotations import (
    Alternatives,
    alternatives,
    class_of,
    fields_of,
    is_untyped,
    key_types,
    may_be_instance,
    part_types,
)

_SEQUENCES = (list, tuple, deque)
_ABSTRACT_COLLECTIONS = (Sequence, Collection, Set)


class Difference(NamedTuple):
    """A part of a value, as it was sent and as it arrived."""

    path: Place
    sent: Any
    arrived: Any


def differences(types: Alternatives, sent: Any, arrived: Any, path: Place) -> Iterator[Difference]:
    """Yield the parts in which two values of these types differ."""
    if is_untyped(types) or not may_be_instance(types, sent) or is_equal(sent, arrived):
        return
    if not _have_the_same_shape(types, sent, arrived):
        yield Difference(path, sent, arrived)
    elif isinstance(sent, BaseModel) or is_dataclass(sent):
        yield from _field_differences(types, sent, arrived, path)
    elif isinstance(sent, Mapping):
        for (key, item), (new_key, new_item) in zip(sent.items(), arrived.items(), strict=True):
            place = (*path, str(key))
            yield from differences(key_types(types) or [Any], key, new_key, place)
            yield from differences(part_types(types, key), item, new_item, place)
    elif isinstance(sent, _SEQUENCES):
        for index, (item, new_item) in enumerate(zip(sent, arrived, strict=True)):
            yield from differences(part_types(types, index), item, new_item, (*path, index))
    elif not (isinstance(sent, Set) and is_untyped(key_types(types))):
        yield Difference(path, sent, arrived)


def is_equal(sent: Any, arrived: Any) -> bool:
    """Compare two values. Two objects that cannot be compared, such as locks, count as equal."""
    has_no_equality = not any("__eq__" in vars(cls) for cls in type(sent).__mro__[:-1])
    if has_no_equality and type(sent) is type(arrived) and not is_dataclass(sent):
        return not isinstance(sent, Enum) or sent is arrived
    if (
        isinstance(sent, datetime)
        and isinstance(arrived, datetime)
        and sent.tzinfo
        and arrived.tzinfo
    ):
        # In the hour that the clocks repeat, `==` is false between zones even for the same instant.
        return sent.astimezone(UTC) == arrived.astimezone(UTC)
    try:
        return bool(sent == arrived)
    except Exception:  # An array compares to an array, which is neither true nor false.
        return type(sent) is type(arrived)


def _have_the_same_shape(types: Alternatives, sent: Any, arrived: Any) -> bool:
    if isinstance(sent, Mapping):
        return isinstance(arrived, Mapping) and len(sent) == len(arrived)
    if isinstance(sent, _SEQUENCES):
        # `Sequence[int]` promises no particular class.
        is_abstract = any(class_of(one) in _ABSTRACT_COLLECTIONS for one in types)
        is_same_class = type(sent) is type(arrived) or is_abstract
        return is_same_class and isinstance(arrived, _SEQUENCES) and len(sent) == len(arrived)
    return type(sent) is type(arrived)


def _field_differences(
    types: Alternatives, sent: Any, arrived: Any, path: Place
) -> Iterator[Difference]:
    # The annotation may have the arguments of a generic class, which the value itself has not.
    record = next((one for one in types if class_of(one) is type(sent)), type(sent))
    for name, _, annotation in fields_of(record):
        old = getattr(sent, name, None)
        new = getattr(arrived, name, None)
        if isinstance(old, Enum) and getattr(sent, "model_config", {}).get("use_enum_values"):
            old = old.value
        is_excluded = isinstance(sent, BaseModel) and type(sent).model_fields[name].exclude
        field_types = [] if is_excluded else alternatives(annotation)
        yield from differences(field_types, old, new, (*path, name))
    for name, old in (getattr(sent, "__pydantic_private__", None) or {}).items():
        new = getattr(arrived, name, None)
        if not (is_equal(old, new) or _is_new_each_time(sent, name, new)):
            yield Difference((*path, name), old, new)


def _is_new_each_time(model: BaseModel, name: str, default: Any) -> bool:
    """Return whether a private attribute differs in every instance, as a time of creation does."""
    return bool(getattr(type(model).model_construct(), name, default) != default)
