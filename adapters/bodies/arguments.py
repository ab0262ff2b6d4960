"""Fills a function's parameters by name, and validates each value against its annotation."""

import inspect
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property, partial
from types import NoneType, SimpleNamespace, UnionType
from typing import Annotated, Any, Union, get_args, get_origin, get_type_hints

from pydantic import PydanticUserError, TypeAdapter, ValidationError

from ...application.code.bodies import AttemptError
from ...application.code.context import Context
from ...application.code.facades import unwrap
from ...domain.failures import BAD_ARGUMENTS, Error
from ...domain.runs.results import Result
from ...domain.values import Json, JsonObject, copy, encode, escape_surrogates
from ...domain.wording import quote, suggestion

Arguments = tuple[list[Any], dict[str, Any]]
"""The positional and the keyword arguments of a call."""

_EMPTY = inspect.Parameter.empty
_JSON_TYPES = (str, int, float, bool, dict, list)


class Parameter:
    """One named parameter of a user's function."""

    def __init__(self, declared: inspect.Parameter, annotation: Any) -> None:
        self.name = declared.name
        self.default = declared.default
        self.has_default = declared.default is not _EMPTY
        self.is_positional_only = declared.kind is declared.POSITIONAL_ONLY
        if annotation is _EMPTY:
            self.is_context = self.name == "ctx"
        else:
            self.is_context = _base_type(annotation) is Context
        self._value_type = _value_type(annotation)

    @cached_property
    def _adapter(self) -> TypeAdapter[Any]:
        return TypeAdapter(self._value_type)

    def validate(self, value: Json) -> Any:
        """Convert a value to the annotated type, or raise `AttemptError`.

        The value itself may be returned, so pass a copy.
        """
        expected = self._value_type
        if expected is Any or (type(value) is expected and expected in _JSON_TYPES):
            return value
        try:
            return self._adapter.validate_json(encode(value))
        except ValidationError as error:
            detail = error.errors()[0]
            path = ".".join(str(step) for step in (self.name, *detail["loc"]))
            cause = f'"{path}" is {quote(detail["input"])}: {detail["msg"]}'
        except PydanticUserError:
            cause = f'"{self.name}" is annotated {expected!r}, which JSON cannot be turned into'
        raise _bad_arguments(cause)

    def validate_result(self, result: Result[Any]) -> Result[Any]:
        """Convert the value of a dependency's result to the `T` of a `Result[T]` annotation."""
        if not result.ok:
            return result
        return Result(self.validate(result.value))


class Signature:
    """The parameters of a user's function."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.takes_kwargs = False
        self.parameters: dict[str, Parameter] = {}
        for declared in _declared_parameters(function):
            if declared.kind is declared.VAR_KEYWORD:
                self.takes_kwargs = True
            elif declared.kind is not declared.VAR_POSITIONAL:
                annotation = _resolve_annotation(declared.annotation, function)
                self.parameters[declared.name] = Parameter(declared, annotation)
        self.value_names = [
            name for name, parameter in self.parameters.items() if not parameter.is_context
        ]
        """The names of the parameters that take a value, as opposed to the `Context`."""

    def bind(
        self,
        context: Context,
        with_: JsonObject,
        args_from: Mapping[str, str],
        overrides: Mapping[str, Any] | None = None,
    ) -> Arguments:
        """Return the arguments for a call, or raise `AttemptError`.

        A parameter is filled from the first of these that has its name: `overrides`, which are not
        validated, `args_from`, `with_`, the context, and the parameter's default.
        """
        inputs = unwrap(context)
        args: list[Any] = []
        kwargs: dict[str, Any] = {}
        if self.takes_kwargs:
            results = {name: inputs.argument_from(task) for name, task in args_from.items()}
            kwargs = inputs.view.to_json() | copy(with_) | results
        for name, parameter in self.parameters.items():
            value: Any
            if parameter.is_context:
                value = context
            elif overrides and name in overrides:
                value = overrides[name]
            elif name in args_from:
                value = parameter.validate_result(inputs.argument_from(args_from[name]))
            elif name in with_:
                value = parameter.validate(copy(with_[name]))
            elif name in context:
                value = parameter.validate(context[name])
            elif parameter.has_default:
                value = parameter.default
            else:
                hint = suggestion(name, context)
                raise _bad_arguments(f'"{name}" is in neither "with" nor the context.{hint}')
            if parameter.is_positional_only:
                args.append(value)
            else:
                kwargs[name] = value
        return args, kwargs


def _bad_arguments(cause: str) -> AttemptError:
    return AttemptError(Error(BAD_ARGUMENTS, escape_surrogates(f"the parameter {cause}")))


def _declared_parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except ValueError:  # Some built-in functions have no signature.
        return []


def _base_type(annotation: Any) -> Any:
    """Return the `T` of `Annotated[T, ...]` or `T | None`, and any other annotation unchanged."""
    if get_origin(annotation) is Annotated:
        return _base_type(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        members = [member for member in get_args(annotation) if member is not NoneType]
        if len(members) == 1:
            return members[0]
    return annotation


def _value_type(annotation: Any) -> Any:
    """Return the type that a parameter's JSON value is converted to."""
    base = _base_type(annotation)
    if annotation is _EMPTY or base is Result:
        return Any
    if get_origin(base) is Result:
        return get_args(base)[0]
    return annotation


def _resolve_annotation(annotation: Any, function: Any) -> Any:
    """Evaluate an annotation that may be written as a string.

    Annotations are evaluated one at a time, so that one which fails does not affect the others.
    """
    if annotation is _EMPTY or isinstance(annotation, type):
        return annotation
    namespace = _namespace_of(function)
    holder = SimpleNamespace(__annotations__={"value": annotation})
    try:
        return get_type_hints(holder, namespace, include_extras=True)["value"]
    except Exception:  # The annotation uses a name that is imported only for type checking.
        return Context if str(annotation).endswith(".Context") else Any


def _namespace_of(function: Any) -> dict[str, Any]:
    """Return the names that a function's annotations can refer to."""
    while isinstance(function, partial):
        function = function.func
    function = inspect.unwrap(function)
    namespace: dict[str, Any] = {"Context": Context, "Result": Result}
    module = sys.modules.get(getattr(function, "__module__", ""))
    if hasattr(function, "__globals__"):
        namespace |= function.__globals__
    elif module:
        namespace |= vars(module)
    with suppress(TypeError, ValueError):
        namespace |= inspect.getclosurevars(function).nonlocals
    return namespace
