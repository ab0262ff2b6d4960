"""Takes type annotations apart."""

from collections.abc import Collection, Mapping, Set
from contextlib import suppress
from dataclasses import fields as dataclass_fields
from dataclasses import is_dataclass
from functools import lru_cache
from types import NoneType, UnionType
from typing import Annotated, Any, NamedTuple, TypeVar, Union, get_args, get_origin, get_type_hints

from pydantic import BaseModel, RootModel
from typing_extensions import is_typeddict

Alternatives = list[Any]
"""The types that a value may have: the members of a union, or just one type."""


class Field(NamedTuple):
    """A field of a model, a dataclass, a named tuple or a typed dict."""

    name: str
    stored_key: str
    annotation: Any


def alternatives(annotation: Any) -> Alternatives:
    """Return the members of a union, without `Annotated`, `NewType` and type aliases."""
    origin = get_origin(annotation)
    if origin is Annotated:
        return alternatives(get_args(annotation)[0])
    if origin in (Union, UnionType):
        return [one for member in get_args(annotation) for one in alternatives(member)]
    for attribute in ("__supertype__", "__value__"):
        if not isinstance(annotation, type) and hasattr(annotation, attribute):
            return alternatives(getattr(annotation, attribute))
    return [annotation]


def base_type(annotation: Any) -> Any:
    """Return the `T` of `Annotated[T, ...]` or `T | None`, and any other annotation unchanged."""
    members = [member for member in alternatives(annotation) if member is not NoneType]
    return members[0] if len(members) == 1 else annotation


def is_untyped(types: Alternatives) -> bool:
    """Return whether the types allow any value, and so say nothing of what JSON should become."""
    return any(one is Any or one is object or isinstance(one, TypeVar) for one in types)


def class_of(annotation: Any) -> Any:
    """Return `list` for `list[int]`, and a class as it is."""
    return get_origin(annotation) or annotation


def is_subclass(annotation: Any, base: type | UnionType) -> bool:
    """Return whether an annotation names a subclass of `base`."""
    cls = class_of(annotation)
    return isinstance(cls, type) and issubclass(cls, base)


def may_be_instance(types: Alternatives, value: object) -> bool:
    """Return False if a value is certainly of none of the types, going by its class alone."""
    for cls in map(class_of, types):
        try:
            if isinstance(value, cls):
                return True
        except TypeError:  # It is no class that can be tested, such as a `Literal` or a typed dict.
            return True
    return not types


def fields_of(annotation: Any) -> list[Field]:
    """Return the fields of the class that an annotation names, if it has any."""
    cls = class_of(annotation)
    fields = _fields_of_class(cls) if isinstance(cls, type) else []
    if not (fields and get_args(annotation)):
        return fields
    arguments = dict(zip(getattr(cls, "__parameters__", ()), get_args(annotation), strict=False))
    return [field._replace(annotation=_substitute(field.annotation, arguments)) for field in fields]


def _substitute(annotation: Any, arguments: dict[Any, Any]) -> Any:
    """Replace the type variables in an annotation of a generic class's field."""
    if isinstance(annotation, TypeVar):
        return arguments.get(annotation, Any)
    variables = getattr(annotation, "__parameters__", ()) if get_origin(annotation) else ()
    if not variables:
        return annotation
    return annotation[tuple(arguments.get(variable, Any) for variable in variables)]


def key_types(types: Alternatives) -> Alternatives:
    """Return the types of the keys of a mapping, or of the members of a set."""
    arguments = [get_args(one) for one in types if is_subclass(one, Mapping | Set)]
    return [key for given in arguments for key in alternatives(given[0] if given else Any)]


def part_types(types: Alternatives, step: object) -> Alternatives:
    """Return the types of a value's part at a key, a field or an index."""
    if is_untyped(types):
        return [Any]
    return [part for one in types for part in _part_types(one, step)]


def _part_types(container: Any, step: object) -> Alternatives:
    if is_subclass(container, RootModel):
        return part_types(alternatives(fields_of(container)[0].annotation), step)
    if fields := fields_of(container):
        for index, field in enumerate(fields):
            if step in (field.name, field.stored_key, index):
                return alternatives(field.annotation)
        return [Any]
    if not is_subclass(container, Collection) or is_subclass(container, str | bytes):
        return []
    arguments = get_args(container) or (Any,)
    if is_subclass(container, Mapping):
        return alternatives(arguments[-1])
    is_fixed_tuple = len(arguments) > 1 and arguments[-1] is not Ellipsis
    if is_fixed_tuple and isinstance(step, int) and step < len(arguments):
        return alternatives(arguments[step])
    return alternatives(arguments[0])


@lru_cache(maxsize=1000)
def _fields_of_class(cls: type) -> list[Field]:
    if issubclass(cls, BaseModel) or hasattr(cls, "__pydantic_fields__"):
        return [
            Field(name, info.serialization_alias or name, info.annotation)
            for name, info in cls.__pydantic_fields__.items()
        ]
    if is_dataclass(cls):
        names = [field.name for field in dataclass_fields(cls)]
    elif is_typeddict(cls):
        names = list(cls.__annotations__)
    else:
        names = getattr(cls, "_fields", [])
    hints: dict[str, Any] = {}
    with suppress(Exception):  # An annotation may use a name that only type checkers see.
        hints = get_type_hints(cls) if names else {}
    return [Field(name, name, hints.get(name, Any)) for name in names]
