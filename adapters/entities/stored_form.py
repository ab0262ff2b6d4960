"""Turns an entity into the JSON that is stored, which may hold more than its class knows."""

from collections.abc import Collection, Iterator, Mapping, Set
from typing import Any

from pydantic import RootModel

from ...domain.values import Json, JsonObject, copy, encode
from ..values.annotations import fields_of


class UnknownFields:
    """The stored fields that a class has not read, by the object that they belong to.

    They follow that object wherever a command moves it, and go when it does.
    """

    def __init__(self, entity: object, known: JsonObject, stored: JsonObject) -> None:
        # The object is held, so that no other can take its id.
        self._by_id: dict[int, tuple[object, JsonObject]] = {}
        if known == stored:
            return
        for part, (ours, theirs) in _parts(entity, known, stored):
            if type(ours) is dict and type(theirs) is dict and theirs.keys() - ours.keys():
                unknown = {name: value for name, value in theirs.items() if name not in ours}
                self._by_id[id(part)] = (part, unknown)

    @property
    def names(self) -> set[str]:
        """Return their names."""
        return {name for _, unknown in self._by_id.values() for name in unknown}

    def added_to(self, entity: object, known: JsonObject, names: Collection[str]) -> JsonObject:
        """Return a copy of an entity's JSON, with the unknown fields of these names."""
        whole: JsonObject = copy(known)
        for part, (form,) in list(_parts(entity, whole)):
            if id(part) in self._by_id and type(form) is dict:
                _, unknown = self._by_id[id(part)]
                for name in unknown:
                    if name in names:
                        form.setdefault(name, unknown[name])
        return whole


def sort_sets(entity: object, form: JsonObject) -> None:
    """Sort the sets in an entity's JSON. Each process has them in an order of its own."""
    for part, (members,) in list(_parts(entity, form)):
        if isinstance(part, Set) and type(members) is list:
            members.sort(key=encode)


def _parts(value: Any, *forms: Json) -> Iterator[tuple[Any, tuple[Json, ...]]]:
    """Yield a value and each container in it, with what stands there in each of some JSON forms."""
    if isinstance(value, RootModel):
        value = value.root
    kind = type(forms[0])
    if kind not in (dict, list) or any(type(form) is not kind for form in forms):
        return
    yield value, forms
    for step, part in _steps(value, forms[0]):
        if all(step < len(form) if kind is list else step in form for form in forms):
            yield from _parts(part, *(form[step] for form in forms))


def _steps(value: Any, form: Json) -> Iterator[tuple[Any, Any]]:
    """Yield each part of a value, after the key or index that it has in the value's own JSON."""
    if type(form) is list:
        if isinstance(value, Collection) and not isinstance(value, Set) and len(value) == len(form):
            yield from enumerate(value)
    elif isinstance(value, Mapping):
        if len(value) == len(form):
            yield from zip(form, value.values(), strict=True)
    else:
        for name, key, _ in fields_of(type(value)):
            yield key, getattr(value, name, None)
