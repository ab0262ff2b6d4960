"""Fills a function's parameters by name, and validates each value against its annotation."""

from collections.abc import Callable, Mapping
from typing import Any, get_args, get_origin

from ...application.code.bodies import AttemptError
from ...application.code.context import Context
from ...application.code.facades import unwrap
from ...application.code.inputs import result_from_json
from ...domain.failures import BAD_ARGUMENTS, Error
from ...domain.runs.results import Result
from ...domain.values import Json, JsonObject, copy, escape_surrogates
from ...domain.wording import format_path, suggestion
from ..values.annotations import base_type, class_of
from ..values.decoding import Decoder, DecodingError
from .depends import dependency_of, fastapi_dependency_of
from .signatures import EMPTY, DeclaredParameter, read_signature

Arguments = tuple[list[Any], dict[str, Any]]
"""The positional and the keyword arguments of a call."""

_KEPT_OUTCOME_KEYS = {"ok", "value", "error"}


class Parameter:
    """One named parameter of a user's function."""

    def __init__(self, declared: DeclaredParameter) -> None:
        self.name = declared.name
        self.default = declared.default
        self.has_default = declared.default is not EMPTY
        self.is_positional_only = declared.is_positional_only
        self.is_decorated = declared.is_decorated
        self.unresolved = declared.unresolved
        self.is_annotated = declared.annotation is not EMPTY
        if self.is_annotated:
            annotated = base_type(declared.annotation)
            self.is_context = isinstance(annotated, type) and Context in annotated.__mro__
            self.needs_durable = self.is_context and annotated is not Context
        else:
            self.is_context = self.name == "ctx"
            self.needs_durable = False
        self.dependency = dependency_of(declared)
        self.fastapi_dependency = fastapi_dependency_of(declared)
        self._is_result = class_of(base_type(declared.annotation)) is Result
        self.decoder = Decoder(_value_type(declared.annotation))

    def validate(self, value: Json) -> Any:
        """Convert a value to the annotated type, or raise `AttemptError`.

        The value itself may be returned, so pass a copy.
        """
        try:
            return self.decoder.decode(value)
        except DecodingError as error:
            raise _bad_arguments(f"{format_path((self.name, *error.path))} {error.cause}") from None

    def validate_from_context(self, value: Json) -> Any:
        """Do what `validate` does. A `Result` also reads an outcome that a map has kept."""
        if self._is_result and isinstance(value, dict) and value.keys() == _KEPT_OUTCOME_KEYS:
            return self.validate_result(result_from_json(value))
        return self.validate(value)

    def validate_result(self, result: Result[Any]) -> Result[Any]:
        """Convert the value of a dependency's result to the `T` of a `Result[T]` annotation."""
        if not result.ok:
            return result
        return Result(self.validate(result.value))


class Signature:
    """The parameters of a user's function."""

    def __init__(self, function: Callable[..., Any]) -> None:
        declared = read_signature(function)
        self.takes_kwargs = declared.takes_kwargs
        self.parameters = {one.name: Parameter(one) for one in declared.parameters}
        self.dependencies = {
            name: one.dependency for name, one in self.parameters.items() if one.dependency
        }
        self.returns = Any if declared.returns is EMPTY else declared.returns
        self.value_names = [
            name
            for name, parameter in self.parameters.items()
            if not (parameter.is_context or parameter.dependency)
        ]
        """The names of the parameters that take a value, and not the `Context` or a dependency."""

    def bind(
        self,
        context: Context,
        with_: JsonObject,
        args_from: Mapping[str, str],
        overrides: Mapping[str, Any] | None = None,
    ) -> Arguments:
        """Return the arguments for a call, or raise `AttemptError`.

        A parameter is filled from the first of these that has its name: `overrides`, which are not
        validated, `args_from`, `with_`, the context, the parameter's default, and the default in
        the input's schema. `overrides` must hold the dependencies.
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
                value = parameter.validate_from_context(context[name])
            elif parameter.has_default:
                value = parameter.default
            elif name in inputs.defaults:
                value = parameter.validate(copy(inputs.defaults[name]))
            elif parameter.is_decorated:
                continue  # The decorator may fill it. If not, `explain_failed_call` says so.
            else:
                raise _missing_argument(name, context)
            if parameter.is_positional_only:
                args.append(value)
            else:
                kwargs[name] = value
        return args, kwargs

    def explain_failed_call(self, failure: AttemptError, context: Context) -> AttemptError:
        """Return the failure to report: `bad_arguments`, if no decorator filled a parameter."""
        message = failure.error.message
        if failure.error.code == "TypeError" and "() missing " in message:
            for name, parameter in self.parameters.items():
                if parameter.is_decorated and f"'{name}'" in message and name not in context:
                    return _missing_argument(name, context)
        return failure


def _missing_argument(name: str, context: Context) -> AttemptError:
    hint = suggestion(name, context)
    return _bad_arguments(f'"{name}" is in neither "with" nor the context.{hint}')


def _bad_arguments(cause: str) -> AttemptError:
    return AttemptError(Error(BAD_ARGUMENTS, escape_surrogates(f"the parameter {cause}")))


def _value_type(annotation: Any) -> Any:
    """Return the type that a parameter's JSON value is converted to."""
    base = base_type(annotation)
    if annotation is EMPTY or base is Result:
        return Any
    if get_origin(base) is Result:
        return get_args(base)[0]
    return annotation
