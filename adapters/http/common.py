"""What the routes share."""

import json
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from fastapi import Depends, Path, Query, Request, Response

from ...application.engine import Engine
from ...projections.record import JsonRecord
from ..api.async_client import AsyncClient
from ..api.async_run import AsyncRun
from ..api.recorded import Stored
from ..files.json_text import parse_json
from ..metrics import Metrics
from .access import Access

if TYPE_CHECKING:
    from .streams import Streams


@dataclass(frozen=True)
class Service:
    """The parts of one server. None holds anything that another server would miss."""

    client: AsyncClient
    access: Access
    metrics: Metrics
    streams: "Streams"


def service_of(request: Request) -> Service:
    """Return the service that a request came to."""
    service: Service = request.app.state.service
    return service


async def engine_of(request: Request) -> Engine:
    """Return the engine, acting as the request's token."""
    engine, token = service_of(request).client._engine, request.state.token
    await engine.open()
    return engine.acting_as(token.name) if token else engine


CallersEngine = Annotated[Engine, Depends(engine_of)]
RunId = Annotated[str, Path(description='An id, a unique prefix of one, or "last".')]
At = Annotated[str | None, Query(description="A position, or an RFC 3339 time.")]


async def stored_run(engine: CallersEngine, id: RunId) -> AsyncRun:
    """Return a run of the store. Unlike on the command line, an id is never a file."""
    return AsyncRun(engine, Stored(engine, await engine.reader.resolve(id)))


TheRun = Annotated[AsyncRun, Depends(stored_run)]


def reply(value: JsonRecord | Any, status: int = 200, **headers: str) -> Response:
    """Return JSON exactly as `--json` prints it."""
    plain = value.to_json() if isinstance(value, JsonRecord) else value
    return Response(json.dumps(plain, separators=(",", ":")), status, headers, "application/json")


ANY_JSON: dict[str, Any] = {"requestBody": {"content": {"application/json": {"schema": {}}}}}


async def body_of(request: Request) -> Any:
    """Return a body that is any JSON value, or None for an empty one."""
    return parse_json(body.decode("utf-8-sig")) if (body := await request.body()) else None
