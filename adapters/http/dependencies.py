"""What FastAPI injects into the routes, and the parameters that several routes share.

Every dependency is async, because FastAPI would call a sync one in a thread.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import anyio
from fastapi import Depends, Header, Path, Query, Request

from ...application.queries.run_ref import RunRef
from ...application.services import Commands, Queries
from ...domain.errors import InputError
from ..files.json_text import parse_json
from ..metrics import Metrics
from ..settings import Settings
from .access import AccessControl, AccessDecision
from .watchers import RunWatchers


@dataclass(frozen=True)
class ServerContext:
    """What the routes of one server share. Any other server can answer the same requests."""

    commands: Commands
    queries: Queries
    settings: Settings
    access: AccessControl
    metrics: Metrics
    watchers: RunWatchers
    work_on_bulk: Callable[[str], object]
    """Has the server work on the run of a bulk action, in the background."""
    stopping: anyio.Event


def _context_of(request: Request) -> ServerContext:
    context: ServerContext = request.state.context  # `RequestMiddleware` has set it.
    return context


async def _get_context(request: Request) -> ServerContext:
    return _context_of(request)


async def _get_commands(request: Request) -> Commands:
    return _context_of(request).commands


async def _get_queries(request: Request) -> Queries:
    return _context_of(request).queries


async def _get_access(request: Request) -> AccessDecision:
    decision: AccessDecision = request.state.access  # `RequestMiddleware` has set it.
    return decision


async def _get_actor(request: Request) -> str:
    token = (await _get_access(request)).token
    return token.name if token else _context_of(request).settings.actor


async def _get_idempotency_key(
    idempotency_key: Annotated[str | None, Header()] = None,
) -> str | None:
    if idempotency_key is None:
        return None
    try:
        # Starlette decodes headers as Latin-1, but clients send UTF-8.
        return idempotency_key.encode("latin-1").decode()
    except UnicodeError:
        return idempotency_key


BY_KEY = "-"
"""The id that stands for the run which the query string names."""

RunId = Annotated[str, Path(description='An id, a unique prefix of one, or "last".')]
At = Annotated[str | None, Query(description="A position, or an RFC 3339 time.")]


async def _get_stored_run(
    request: Request,
    id: Annotated[str, Path(description='An id, a unique prefix of one, "last", or "-".')],
    workflow: Annotated[str | None, Query(description='With the id "-": its workflow.')] = None,
    key: Annotated[str | None, Query(description='With the id "-": its start key.')] = None,
) -> RunRef:
    runs = _context_of(request).queries.runs
    if id != BY_KEY:
        # Unlike on the command line, an id never names a file: a caller must not read the server's.
        return await runs.find_stored(id)
    if workflow is None or key is None:
        raise InputError('the id "-" needs both ?workflow= and &key=.')
    return await runs.find_by_key(workflow, key)


ContextDep = Annotated[ServerContext, Depends(_get_context)]
CommandsDep = Annotated[Commands, Depends(_get_commands)]
QueriesDep = Annotated[Queries, Depends(_get_queries)]
AccessDep = Annotated[AccessDecision, Depends(_get_access)]
Actor = Annotated[str, Depends(_get_actor)]
IdempotencyKey = Annotated[str | None, Depends(_get_idempotency_key)]
StoredRun = Annotated[RunRef, Depends(_get_stored_run)]

ANY_JSON_BODY: dict[str, Any] = {"requestBody": {"content": {"application/json": {"schema": {}}}}}
"""The `openapi_extra` of a route that calls `read_json_body`."""


async def read_json_body(request: Request) -> Any:
    """Return a request's body, which may be any JSON value. An empty body gives None."""
    body = await request.body()
    if not body:
        return None
    return parse_json(body.decode("utf-8-sig"))
