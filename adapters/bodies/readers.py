"""Checks that a task's result reaches the parameters that read it equal, and not merely valid.

JSON loses types. A date that is returned for a `str | date` parameter would arrive as text, and
the reader could not tell. Only the writer still has the value, so its attempt is the one to fail.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from types import NoneType
from typing import Any, NamedTuple

from pydantic import RootModel

from ...application.code.bodies import AttemptError
from ...domain.definitions.workflow import TaskDefinition
from ...domain.failures import BAD_RESULT, Error
from ...domain.runs.results import Result
from ...domain.values import Json, copy
from ...domain.wording import format_path, printable
from ..values.annotations import (
    Alternatives,
    alternatives,
    fields_of,
    is_untyped,
    may_be_instance,
    part_types,
)
from ..values.decoding import Decoder
from ..values.differences import Difference, differences
from .arguments import Signature


class _Reader(NamedTuple):
    """A parameter that is filled from other tasks' results."""

    task: str
    parameter: str
    decoder: Decoder
    takes_items: bool = False
    """Whether it gets the items of a list, one for each element of a `for_each`."""
    compensates: bool = False


class _Part(NamedTuple):
    """A result or a part of one: the Python value, its JSON, and its declared types."""

    value: Any
    stored: Json
    types: Alternatives


class Readers:
    """The parameters of one workflow's functions whose annotation is more than plain JSON."""

    def __init__(self, tasks: Mapping[str, TaskDefinition]) -> None:
        self._needs = {name: task.needs for name, task in tasks.items()}
        self._maps = {name: task.failures for name, task in tasks.items() if task.for_each}
        self._by_key: defaultdict[str, list[_Reader]] = defaultdict(list)
        self._by_source: defaultdict[str, list[_Reader]] = defaultdict(list)
        self._by_compensated: defaultdict[str, list[_Reader]] = defaultdict(list)

    def __bool__(self) -> bool:
        return bool(self._by_key or self._by_source or self._by_compensated)

    def add_function(self, name: str, task: TaskDefinition, signature: Signature) -> None:
        """Add the parameters of a task's function."""
        for reader in _readers_in(name, task, signature):
            if reader.parameter in task.args_from:
                self._by_source[task.args_from[reader.parameter]].append(reader)
            elif reader.parameter == "item" and task.for_each:
                self._by_key[task.for_each].append(reader._replace(takes_items=True))
            else:
                self._by_key[reader.parameter].append(reader)

    def add_compensation(self, name: str, task: TaskDefinition, signature: Signature) -> None:
        """Add the parameters of a task's compensation."""
        for reader in _readers_in(name, task, signature):
            readers = (
                self._by_compensated[name]
                if reader.parameter == "result"
                else self._by_key[reader.parameter]
            )
            readers.append(reader._replace(compensates=True))

    def add_child(self, name: str, child: "Readers") -> None:
        """Add the parameters in a task's child workflow, whose input is the task's context."""
        for key, reader in child.context_readers():
            self._by_key[key].append(reader._replace(task=name, compensates=False))

    def context_readers(self) -> Iterator[tuple[str, _Reader]]:
        """Yield each parameter that is filled from the context, with its key there."""
        for key, readers in self._by_key.items():
            for reader in readers:
                yield key, reader

    def check(self, task: str, value: Any, stored: Json, annotation: Any) -> None:
        """Raise `AttemptError` if a later task would get a part of this result changed."""
        for reader, part in self._read_parts(task, _Part(value, stored, alternatives(annotation))):
            difference = _first_difference(reader, part)
            if difference and self._follows(reader, task):
                raise _changed_error(reader, difference)

    def _read_parts(self, task: str, result: _Part) -> Iterator[tuple[_Reader, _Part]]:
        for reader in self._by_compensated.get(task, ()):
            yield reader, result
        by_key = _keys_of(result)
        if task in self._maps:
            result = _as_element(result, keeps_failures=self._maps[task] == "keep")
            by_key = {task: result}
        for reader in self._by_source.get(task, ()):
            yield reader, result
        for key, part in by_key.items():
            for reader in self._by_key.get(key, ()):
                for read in _items_of(part) if reader.takes_items else [part]:
                    yield reader, read

    def _follows(self, reader: _Reader, writer: str) -> bool:
        """Return whether a reader's context can have what a task wrote."""
        ancestors = {reader.task} if reader.compensates else set()
        unvisited = [reader.task]
        while unvisited and writer not in ancestors:
            new = set(self._needs[unvisited.pop()]) - ancestors
            ancestors |= new
            unvisited += new
        return writer in ancestors


def change_on_the_way(parameter: str, decoder: Decoder, value: Any, stored: Json) -> str | None:
    """Return how a job's argument would arrive changed, if it would."""
    difference = _first_difference(_Reader("", parameter, decoder), _Part(value, stored, [Any]))
    return _describe(difference) if difference else None


def _readers_in(name: str, task: TaskDefinition, signature: Signature) -> Iterator[_Reader]:
    for parameter in signature.parameters.values():
        is_filled_otherwise = (
            parameter.name not in signature.value_names or parameter.name in task.with_
        )
        if not (is_filled_otherwise or parameter.decoder.is_plain):
            yield _Reader(name, parameter.name, parameter.decoder)


def _keys_of(result: _Part) -> dict[str, _Part]:
    """Return what a result writes to the context."""
    value, stored, types = result
    if isinstance(value, RootModel):
        value = value.root
    if not isinstance(stored, dict):
        return {}
    if not isinstance(value, Mapping):
        types = [type(value)]
        value = {key: getattr(value, name, None) for name, key, _ in fields_of(type(value))}
    return {
        key: _Part(value[key], stored[key], part_types(types, key))
        for key in stored
        if key in value
    }


def _items_of(part: _Part) -> Iterable[_Part]:
    if not isinstance(part.value, list | tuple) or not isinstance(part.stored, list):
        return ()
    pairs = zip(part.value, part.stored, strict=False)
    return (_Part(value, stored, part_types(part.types, 0)) for value, stored in pairs)


def _as_element(result: _Part, keeps_failures: bool) -> _Part:
    """Return the result of a `for_each` task that has only this element."""
    if keeps_failures:
        return _Part([Result(result.value)], [{"value": result.stored}], [Any])
    return _Part([result.value], [result.stored], [Any])


def _first_difference(reader: _Reader, part: _Part) -> Difference | None:
    types = alternatives(reader.decoder.annotation)
    is_declared_so = is_untyped(part.types) or any(
        one in types for one in part.types if one is not NoneType
    )
    if not (is_declared_so and may_be_instance(types, part.value)):
        return None  # The reader asks for another type, and so for a conversion.
    try:
        arrived = reader.decoder.decode(copy(part.stored))
    except Exception:
        return None  # The reader will fail by itself, if it runs.
    difference = next(differences(types, part.value, arrived, (reader.parameter,)), None)
    # Its parts may be of other types too, as when a list of dicts is read as a list of models.
    return difference if difference and reader.decoder.accepts_unchanged(part.value) else None


def _changed_error(reader: _Reader, difference: Difference) -> AttemptError:
    message = f'the result would reach task "{reader.task}" changed: {_describe(difference)}.'
    return AttemptError(Error(BAD_RESULT, printable(message)))


def _describe(difference: Difference) -> str:
    # The message is stored, so it names only types: the value may be a secret or be excluded.
    sent = type(difference.sent).__name__
    arrived = type(difference.arrived).__name__
    change = "with another value" if sent == arrived else f"as {arrived}, and not as {sent}"
    cure = "Use a type that JSON can give back, or convert it"
    return f"{format_path(difference.path)} would arrive {change}. {cure}"
