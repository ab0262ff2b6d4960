"""The parameters of a job or a step: the JSON that a call's arguments make, and its schema."""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from pydantic.fields import FieldInfo

from ...domain.conversion import as_json
from ...domain.errors import InputError
from ...domain.secrets import Seal, UnstoredSecret
from ...domain.values import Json, JsonObject, copy
from ...domain.wording import format_path, listing, quote, suggestion
from ..values.decoding import Decoder, DecodingError, object_schema
from ..values.differences import is_equal
from ..values.secret_keys import seal_if_keyed
from .arguments import Parameter, Signature
from .readers import change_on_the_way


class CallParameters:
    """The parameters of one function. It raises `InputError` if no call could fill them."""

    def __init__(self, name: str, function: Callable[..., Any], verb: str = "start") -> None:
        self._name = name
        self._verb = verb
        self._signature = signature = Signature(function)
        self._values = {name: signature.parameters[name] for name in signature.value_names}
        self._required = [name for name, one in self._values.items() if _is_required(one)]
        self.result = Decoder(signature.returns)
        kinds = {name: one.kind for name, one in inspect.signature(function).parameters.items()}
        self._positional = [
            name
            for name, one in signature.parameters.items()
            if not one.is_context and kinds.get(name) is not inspect.Parameter.KEYWORD_ONLY
        ]
        # A decorator without `functools.wraps` shows its own *args, round named parameters.
        is_decorated = any(one.is_decorated for one in signature.parameters.values())
        if inspect.Parameter.VAR_POSITIONAL in kinds.values() and not is_decorated:
            raise InputError("its arguments are stored by name, so it cannot take *args.")
        for index, one in enumerate(signature.parameters.values()):
            _check_parameter(one, index)

    def input_of(
        self, args: Sequence[Any], kwargs: Mapping[str, Any], max_bytes: int
    ) -> JsonObject:
        """Return a call's arguments by name, or raise `InputError` if the job would refuse them."""
        arguments = self._by_name(args, kwargs)
        self._as_json(arguments, max_bytes, UnstoredSecret)
        return arguments

    def stored_input_of(
        self, args: Sequence[Any], kwargs: Mapping[str, Any], max_bytes: int
    ) -> JsonObject:
        """Do the same, and return them as they are stored."""
        return self._as_json(self._by_name(args, kwargs), max_bytes, seal_if_keyed)

    def values_of(self, stored: JsonObject) -> dict[str, Any]:
        """Return stored arguments as the function takes them, or raise `InputError`."""
        return {
            name: self._value_of(name, copy(value)) if name in self._values else copy(value)
            for name, value in self._by_name((), stored).items()
        }

    def are_equal(self, first: JsonObject, second: JsonObject) -> bool:
        """Return whether the function would get equal arguments from two stored inputs."""
        try:
            return bool(self._decoded(first) == self._decoded(second))
        except Exception:  # A user's validator, or `__eq__`, may raise anything.
            return False

    def defaults_for(self, keys: Collection[str]) -> JsonObject:
        """Return the defaults of the parameters that `per` keys name, or raise `InputError`."""
        defaults = {}
        for key in keys:
            name = key.partition(".")[0]
            parameter = self._values.get(name)
            if parameter is None and not self._signature.takes_kwargs:
                hint = suggestion(name, self._values)
                raise InputError(f'"per" is {quote(key)}, which is no parameter.{hint}')
            if parameter and parameter.has_default:
                defaults[name] = as_json(parameter.default)
        return defaults

    def schema(self, grouping_keys: Collection[str]) -> JsonObject:
        """Return the JSON Schema for starts that do not go through the job, as by its name.

        Only `grouping_keys` get their defaults. For the others, the running code's own apply.
        """
        schema = object_schema({name: one.decoder for name, one in self._values.items()})
        for name, default in self.defaults_for(grouping_keys).items():
            schema["properties"][name]["default"] = default
        return {**schema, "required": self._required}

    def read_result(self, output: Json) -> Any:
        """Return a run's output as the type that the function says it returns."""
        try:
            return self.result.decode(output)
        except DecodingError as error:
            place = format_path(("result", *error.path))
            raise InputError(
                f'"{self._name}" has completed, but its {place} {error.cause.removesuffix(".")}. '
                "run.state().output has it as it is stored."
            ) from None

    def _as_json(self, arguments: Mapping[str, Any], max_bytes: int, seal: Seal) -> JsonObject:
        try:
            stored: JsonObject = as_json(arguments, max_bytes, seal)
        except InputError as error:
            raise self._error(f"its arguments cannot be stored: {error}") from None
        for name in arguments.keys() & self._values.keys():
            self._check_value(name, arguments[name], stored[name])
        return stored

    def _decoded(self, stored: JsonObject) -> dict[str, Any]:
        values = {name: one.default for name, one in self._values.items() if one.has_default}
        for name, value in stored.items():
            parameter = self._values.get(name)
            values[name] = parameter.decoder.decode(value) if parameter else value
        return values

    def _value_of(self, name: str, stored: Json) -> Any:
        try:
            return self._values[name].decoder.decode(stored)
        except DecodingError as error:
            raise self._error(f"{format_path((name, *error.path))} {error.cause}") from None

    def _check_value(self, name: str, value: Any, stored: Json) -> None:
        arrived = self._value_of(name, stored)
        decoder = self._values[name].decoder
        if decoder.is_plain or is_equal(value, arrived):
            return
        if change := change_on_the_way(name, decoder, value, stored):
            raise self._error(change)

    def _by_name(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> dict[str, Any]:
        if len(args) > len(self._positional):
            raise self._error(f"it takes {len(self._positional)} by position, not {len(args)}")
        arguments = dict(zip(self._positional, args, strict=False))
        for name, value in kwargs.items():
            if name in arguments:
                raise self._error(f'"{name}" is given twice')
            arguments[name] = value
        for name in arguments.keys() - self._values.keys():
            if name in self._signature.parameters:
                raise self._error(f'the worker fills "{name}". Give the others by name')
            if not self._signature.takes_kwargs:
                hint = (
                    suggestion(name, self._values)
                    or f" It takes {listing(self._values) or 'none'}."
                )
                raise InputError(
                    f'cannot {self._verb} "{self._name}": it takes no {quote(name)}.{hint}'
                )
        if missing := [name for name in self._required if name not in arguments]:
            raise self._error(f"it needs {listing(missing)}")
        return arguments

    def _error(self, cause: str) -> InputError:
        return InputError(f'cannot {self._verb} "{self._name}": {cause}.')


def _is_required(parameter: Parameter) -> bool:
    return not (parameter.has_default or parameter.is_decorated)


def _check_parameter(parameter: Parameter, index: int) -> None:
    if parameter.is_context and index > 0:
        raise InputError(f'"{parameter.name}" must be its first parameter. Move it.')
    if parameter.fastapi_dependency:
        raise InputError(f'"{parameter.name}" has the Depends of FastAPI. Use wakeline.Depends.')
    if isinstance(parameter.default, FieldInfo):
        raise InputError(f'"{parameter.name}" has a Field as its default. Put that in Annotated.')
