"""Fills a function's parameters by name, and holds each value to its annotation."""

import inspect
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property, partial
from types import SimpleNamespace, UnionType
from typing import Annotated, Any, Union, get_args, get_origin, get_type_hints

from pydantic import PydanticUserError, TypeAdapter, ValidationError

from ...application.code.bodies import AttemptError
from ...application.code.context import Context, result_from, whole
from ...domain.failures import BAD_ARGUMENTS, Error
from ...domain.runs.results import Result
from ...domain.values import Json, JsonObject, copy, encode, escape_surrogates
from ...domain.wording import quote, suggestion

_EMPTY = inspect.Parameter.empty
_PLAIN = (str, int, float, bool, dict, list)
Arguments = tuple[list[Any], dict[str, Any]]


class Parameter:
    """One named parameter."""

    def __init__(self, declared: inspect.Parameter, annotation: Any) -> None:
        self.name = declared.name
        self.default = declared.default
        self.positional = declared.kind is declared.POSITIONAL_ONLY
        meant = _without_none(annotation)
        self.is_context = meant is Context or (annotation is _EMPTY and self.name == "ctx")
        if meant is Result or get_origin(meant) is Result:
            annotation = (*get_args(meant), Any)[0]
        self._expected = Any if annotation is _EMPTY else annotation

    @cached_property
    def _adapter(self) -> TypeAdapter[Any]:
        return TypeAdapter(self._expected)

    def check(self, value: Json) -> Any:
        """Return the caller's own copy of a value as the annotated type, or fail the attempt."""
        expected = self._expected
        if expected is Any or (type(value) is expected and expected in _PLAIN):
            return value
        try:
            return self._adapter.validate_json(encode(value))
        except ValidationError as error:
            fault = error.errors()[0]
            place = ".".join(map(str, (self.name, *fault["loc"])))
            cause = f'"{place}" is {quote(fault["input"])}: {fault["msg"]}'
        except PydanticUserError:
            cause = f'"{self.name}" is annotated {expected!r}, which JSON cannot be turned into'
        raise _bad_arguments(cause)

    def check_result(self, result: Result[Any]) -> Result[Any]:
        """Return a dependency's result with its value as `Result[Model]` asks."""
        return Result(self.check(result.value)) if result.ok else result


class Signature:
    """What a function takes."""

    def __init__(self, function: Callable[..., Any]) -> None:
        try:
            declared = list(inspect.signature(function).parameters.values())
        except ValueError:  # Some built-in functions do not say.
            declared = []
        self.takes_any = any(one.kind is one.VAR_KEYWORD for one in declared)
        self.parameters = {
            one.name: Parameter(one, _resolve(one.annotation, function))
            for one in declared
            if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)
        }
        self.names = [name for name, one in self.parameters.items() if not one.is_context]

    def bind(
        self,
        context: Context,
        fixed: JsonObject,
        sources: Mapping[str, str],
        given: Mapping[str, Any] | None = None,
    ) -> Arguments:
        """Return the arguments: from `given` as they are, `args_from`, `with`, then the context."""
        positional, named = [], {}
        if self.takes_any:
            results = {name: result_from(context, task) for name, task in sources.items()}
            named = whole(context) | copy(fixed) | results
        for name, parameter in self.parameters.items():
            if parameter.is_context:
                value: Any = context
            elif given and name in given:
                value = given[name]
            elif name in sources:
                value = parameter.check_result(result_from(context, sources[name]))
            elif name in fixed:
                value = parameter.check(copy(fixed[name]))
            elif name in context:
                value = parameter.check(context[name])
            elif parameter.default is not _EMPTY:
                value = parameter.default
            else:
                hint = suggestion(name, context)
                raise _bad_arguments(f'"{name}" is in neither "with" nor the context.{hint}')
            if parameter.positional:
                positional.append(value)
            else:
                named[name] = value
        return positional, named


def _bad_arguments(cause: str) -> AttemptError:
    return AttemptError(Error(BAD_ARGUMENTS, escape_surrogates(f"the parameter {cause}")))


def _without_none(annotation: Any) -> Any:
    if get_origin(annotation) is Annotated:
        return _without_none(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        others = [member for member in get_args(annotation) if member is not type(None)]
        return others[0] if len(others) == 1 else annotation
    return annotation


def _resolve(annotation: Any, function: Any) -> Any:
    """Evaluate one annotation, so that another which cannot be evaluated does no harm."""
    if annotation is _EMPTY or isinstance(annotation, type):
        return annotation
    while isinstance(function, partial):
        function = function.func
    function = inspect.unwrap(function)
    module = sys.modules.get(getattr(function, "__module__", ""))
    scope = {"Context": Context, "Result": Result}
    scope |= getattr(function, "__globals__", vars(module) if module else {})
    with suppress(TypeError, ValueError):
        scope |= inspect.getclosurevars(function).nonlocals
    holder = SimpleNamespace(__annotations__={"value": annotation})
    try:
        return get_type_hints(holder, scope, include_extras=True)["value"]
    except Exception:  # It names something that only a type checker imports.
        return Context if str(annotation).endswith(".Context") else Any
