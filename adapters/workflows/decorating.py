"""What the decorators `job`, `durable` and `step` share."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

from ...domain.errors import Problem
from ...domain.wording import quote, suggestion
from .spec import Location


def decorated(decorator: str, function: Any, location: Location, make: Callable[[Any], Any]) -> Any:
    """Return what `make` makes of a function or, if there is none yet, a decorator that will."""

    def decorate(function: Any) -> Any:
        if not callable(function):
            cause = f"{decorator} decorates a function, not {quote(function)}."
            raise location.error([Problem(f"{cause} Give a name as name=.")])
        return make(function)

    return decorate if function is None else decorate(function)


def require_known_options(
    noun: str,
    options: Collection[str],
    known: Collection[str],
    location: Location,
    hints: Mapping[str, str] = {},
) -> None:
    """Raise `DefinitionError` for the first option that a job or a step does not have."""
    for key in options:
        if key not in known:
            hint = hints.get(key) or suggestion(key, known)
            raise location.error([Problem(f"a {noun} has no option {quote(key)}.{hint}")])


def with_limit_named(options: Mapping[str, Any], name: str) -> dict[str, Any]:
    """Return a task's options, in which a lone limit that has no name has that of its function."""
    limit = options.get("limit")
    return (
        {**options, "limit": {"name": name, **limit}} if isinstance(limit, Mapping) else {**options}
    )
