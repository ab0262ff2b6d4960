"""The public `Depends`, which marks a parameter that a factory fills."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal, get_origin

from ...domain.errors import InputError
from ...domain.wording import quote
from .signatures import DeclaredParameter

Scope = Literal["attempt", "worker"]


@dataclass(frozen=True)
class Dependency:
    """What `Depends` returns."""

    factory: Callable[..., Any]
    scope: Scope


def Depends(factory: Callable[..., Any], scope: Scope = "attempt") -> Any:  # noqa: N802
    """Fill a parameter with what `factory` returns or yields: once for an attempt, or a worker.

    The factory may be async, and may itself take `ctx` and parameters with `Depends`. What follows
    its `yield` cleans up.
    """
    if not callable(factory):
        raise InputError(f"Depends takes a function, not {quote(factory)}. Leave its () out.")
    if scope not in ("attempt", "worker"):
        raise InputError(f'the scope of Depends is "attempt" or "worker", not {quote(scope)}.')
    return Dependency(factory, scope)


def dependency_of(parameter: DeclaredParameter) -> Dependency | None:
    """Return the `Depends` that a parameter has as its default, or in its annotation."""
    return next((mark for mark in _marks_of(parameter) if isinstance(mark, Dependency)), None)


def fastapi_dependency_of(parameter: DeclaredParameter) -> Dependency | None:
    """Do the same for FastAPI's `Depends`, which the factories of an application already use."""
    params = sys.modules.get("fastapi.params")
    for mark in _marks_of(parameter):
        if params and isinstance(mark, params.Depends):
            annotated = getattr(parameter.annotation, "__origin__", parameter.annotation)
            return Dependency(mark.dependency or annotated, "attempt")
    return None


def _marks_of(parameter: DeclaredParameter) -> list[Any]:
    is_annotated = get_origin(parameter.annotation) is Annotated
    return [parameter.default, *(parameter.annotation.__metadata__ if is_annotated else ())]
