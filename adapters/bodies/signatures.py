"""Reads the parameters of a user's function, through any decorators round it."""

import dis
import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from types import MethodType, SimpleNamespace
from typing import Any, NamedTuple, get_type_hints

from ...application.code.context import Context
from ...domain.runs.results import Result

EMPTY = inspect.Parameter.empty

_VAR_POSITIONAL = inspect.Parameter.VAR_POSITIONAL
_VAR_KEYWORD = inspect.Parameter.VAR_KEYWORD
_PASSES_ALL = inspect.signature(lambda *args, **kwargs: None)
_MAX_DECORATORS = 50


class DeclaredParameter(NamedTuple):
    """A named parameter of a function, or of one of its decorators."""

    name: str
    annotation: Any
    default: Any
    is_positional_only: bool
    unresolved: str | None
    """The annotation's text, if that could not be evaluated. `annotation` is then `Any`."""
    is_decorated: bool = False
    """Whether a decorator stands before it, which may fill it."""


_Parameters = dict[str, DeclaredParameter]


class DeclaredSignature(NamedTuple):
    """What a call of a function can be given, and what the function says that it returns."""

    parameters: list[DeclaredParameter]
    takes_kwargs: bool
    returns: Any


def read_signature(function: Callable[..., Any]) -> DeclaredSignature:
    """Return a function's parameters, as far as its decorators pass them on."""
    *decorators, innermost = _layers(function)
    namespace = _namespace_of(innermost)
    signature = _own_signature(innermost, is_innermost=True) or inspect.Signature()
    parameters = _named_parameters(signature, namespace)
    takes_kwargs = _VAR_KEYWORD in _kinds_in(signature)
    for decorator in reversed(decorators):
        outer = _own_signature(decorator, is_innermost=False) or _PASSES_ALL
        parameters = _through_decorator(outer, _named_parameters(outer, namespace), parameters)
        takes_kwargs &= _VAR_KEYWORD in _kinds_in(outer)
    returns, _ = _resolve(signature.return_annotation, namespace)
    return DeclaredSignature(list(parameters.values()), takes_kwargs, returns)


def _through_decorator(
    outer: inspect.Signature, own: _Parameters, inner: _Parameters
) -> _Parameters:
    """Return what a decorator requires for itself, and then the parameters that it passes on."""
    kinds = _kinds_in(outer)
    parameters = {
        name: one for name, one in own.items() if one.default is EMPTY and name not in inner
    }
    for name, one in inner.items():
        if name in own or _VAR_KEYWORD in kinds:
            parameters[name] = one._replace(is_decorated=True)
        elif _VAR_POSITIONAL in kinds:
            parameters[name] = one._replace(is_decorated=True, is_positional_only=True)
    return parameters


def _named_parameters(signature: inspect.Signature, namespace: dict[str, Any]) -> _Parameters:
    parameters = {}
    for name, declared in signature.parameters.items():
        if declared.kind not in (_VAR_POSITIONAL, _VAR_KEYWORD):
            annotation, unresolved = _resolve(declared.annotation, namespace)
            is_positional_only = declared.kind is declared.POSITIONAL_ONLY
            parameters[name] = DeclaredParameter(
                name, annotation, declared.default, is_positional_only, unresolved
            )
    return parameters


def _kinds_in(signature: inspect.Signature) -> list[object]:
    return [declared.kind for declared in signature.parameters.values()]


def name_of(function: Callable[..., Any]) -> str:
    """Return the name of the function under all of a callable's decorators, if it has one."""
    *_, innermost = _layers(function)
    return getattr(innermost, "__name__", "")


def _layers(function: Callable[..., Any]) -> Iterator[Callable[..., Any]]:
    """Yield a callable, and then each that it decorates."""
    layer: Any = function
    for _ in range(_MAX_DECORATORS):
        yield layer
        inner = _decorated_by(layer)
        if inner is None:
            return
        # A method's decorators stand round the plain function, which has `self` still.
        layer = MethodType(inner, layer.__self__) if inspect.ismethod(layer) else inner


def _decorated_by(layer: Any) -> Any:
    if getattr(layer, "__signature__", None) or isinstance(layer, type | partial):
        return None
    if hasattr(layer, "__wrapped__"):
        return layer.__wrapped__
    # A decorator without `functools.wraps` holds one function, and passes all arguments on to it.
    if not _passes_all_on(layer):
        return None
    held = [one for one in _held_by(layer) if _is_function(one) and one is not layer]
    return held[0] if len(held) == 1 else None


def _passes_all_on(layer: Any) -> bool:
    """Return whether a callable takes just `*args, **kwargs`, and unpacks something into a call."""
    signature = _own_signature(layer, is_innermost=False)
    if signature is None or _kinds_in(signature) != _kinds_in(_PASSES_ALL):
        return False
    code = getattr(layer, "__code__", None) or getattr(type(layer).__call__, "__code__", None)
    instructions = dis.get_instructions(code) if code else ()
    return any(one.opname == "CALL_FUNCTION_EX" for one in instructions)


def _held_by(layer: Any) -> list[Any]:
    if not inspect.isroutine(layer):
        return list(getattr(layer, "__dict__", {}).values())
    try:
        return list(inspect.getclosurevars(layer).nonlocals.values())
    except (TypeError, ValueError):
        return []


def _is_function(value: object) -> bool:
    """Return whether a value is a function or a decorated one, as opposed to a class, say."""
    return callable(value) and not isinstance(value, type) and not inspect.isbuiltin(value)


def _own_signature(layer: Callable[..., Any], is_innermost: bool) -> inspect.Signature | None:
    try:
        return inspect.signature(layer, follow_wrapped=is_innermost)
    except (TypeError, ValueError):  # Some built-in functions have no signature.
        return None


def _resolve(annotation: Any, namespace: dict[str, Any]) -> tuple[Any, str | None]:
    """Evaluate an annotation that may be written as a string, or give `Any` and its text.

    Annotations are evaluated one at a time, so that one which fails does not affect the others.
    """
    if annotation is EMPTY or isinstance(annotation, type):
        return annotation, None
    holder = SimpleNamespace(__annotations__={"value": annotation})
    try:
        return get_type_hints(holder, namespace, include_extras=True)["value"], None
    except Exception:  # The annotation uses a name that is imported only for type checking.
        if str(annotation).endswith((".Context", "DurableContext")):
            return Context, None
        return Any, str(annotation)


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
