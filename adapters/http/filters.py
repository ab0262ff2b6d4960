"""The query parameters that select runs, and the check that refuses any unknown parameter."""

from collections.abc import Iterator
from typing import Annotated, Any

from fastapi import Depends, Query, Request
from fastapi.dependencies.models import Dependant

from ...domain.errors import InputError
from ...domain.wording import quote, suggestion

_Repeatable = list[str] | None
_SINGLE_FILTERS = ("start_key", "key", "error", "failed_task", "waiting_for")


async def _get_long_filters(
    request: Request,
    workflow: Annotated[_Repeatable, Query()] = None,
    status: Annotated[_Repeatable, Query(description="Such as running or failed.")] = None,
    version: Annotated[_Repeatable, Query()] = None,
    created_since: Annotated[str | None, Query(description="A time, or 2h before now.")] = None,
    created_until: Annotated[str | None, Query(description="A time, or 2h before now.")] = None,
    start_key: Annotated[str | None, Query(description="A key, or a prefix as order-*.")] = None,
    where: Annotated[_Repeatable, Query(description="KEY=VALUE: a tag, or in the input.")] = None,
    error: Annotated[str | None, Query(description="A code, or text in the message.")] = None,
    failed_task: str | None = None,
    waiting_for: Annotated[str | None, Query(description="A signal that is awaited.")] = None,
    unresolved: Annotated[bool, Query(description="Leave out the runs that have a retry.")] = False,
) -> dict[str, Any]:
    for name in _SINGLE_FILTERS:
        if len(request.query_params.getlist(name)) > 1:
            raise InputError(f"the filter {name} takes one value.")
    return {
        "workflow": workflow,
        "status": status,
        "version": version,
        "created_since": created_since,
        "created_until": created_until,
        "start_key": start_key,
        "where": where,
        "error": error,
        "failed_task": failed_task,
        "waiting_for": waiting_for,
        "unresolved": unresolved,
    }


LongFilters = Annotated[dict[str, Any], Depends(_get_long_filters)]


async def _get_filters(
    filters: LongFilters,
    since: Annotated[str | None, Query(description="Short for created_since.")] = None,
    until: Annotated[str | None, Query(description="Short for created_until.")] = None,
    key: Annotated[str | None, Query(description="Short for start_key.")] = None,
) -> dict[str, Any]:
    return filters | {"since": since, "until": until, "key": key}


Filters = Annotated[dict[str, Any], Depends(_get_filters)]
Cursor = Annotated[str, Query(pattern=r"^[\w:.-]{0,60}$")]


async def refuse_unknown_parameters(request: Request) -> None:
    """Raise `InputError` for a misspelt parameter, which would otherwise widen a selection.

    A name that begins with `_` is let through, since libraries add such to defeat caches.
    """
    if not (request.scope["query_string"] and request.scope["path"].startswith("/api/")):
        return
    known = sorted(set(_parameters_of(request.scope["route"].dependant)))
    for name in request.query_params:
        if name not in known and not name.startswith("_"):
            hint = suggestion(name, known) or f" It takes {', '.join(known) or 'none'}."
            raise InputError(f"{quote(name)} is no parameter of this route.{hint}")


def _parameters_of(dependant: Dependant) -> Iterator[str]:
    yield from (parameter.alias for parameter in dependant.query_params)
    for dependency in dependant.dependencies:
        yield from _parameters_of(dependency)
