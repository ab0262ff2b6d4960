"""The routes about a namespace as a whole."""

import json
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Annotated

from fastapi import APIRouter, Header, Query, Request, Response
from fastapi.sse import format_sse_event
from pydantic import BaseModel, Field

from ...application.commands.rebuild import Rebuilt
from ...application.queries.health import HealthReport
from ...domain.events import Event
from ...domain.times import parse_time
from .dependencies import AccessDep, Actor, CommandsDep, ContextDep, QueriesDep
from .filters import LongFilters
from .responses import json_response
from .streaming import (
    EVENT_STREAM,
    JSON_LINES,
    JSON_LINES_OPENAPI,
    Chunks,
    EventStream,
    JsonLinesStream,
    accepts_event_stream,
    join_lines,
)

router = APIRouter(prefix="/api/v1", tags=["namespace"])


class WorkerRow(BaseModel):
    """A live worker. `run` is the one run that it works on, if it serves no queue."""

    id: str
    lease: float
    concurrency: int
    workflows: list[str]
    run: str | None
    queues: list[str] = Field(description='The queues that it serves. The default queue is "".')


class WorkerList(BaseModel):
    """All live workers."""

    items: list[WorkerRow]


class BacklogRow(BaseModel):
    """The runs that have work in one queue of one workflow."""

    workflow: str
    queue: str
    depth: int
    age: float = Field(description="How many seconds the oldest has waited.")


class BacklogList(BaseModel):
    """Every queue of every registered workflow."""

    items: list[BacklogRow]


class Session(BaseModel):
    """Who the caller is."""

    actor: str
    may_write: bool
    namespace: str
    signed_in: bool = Field(description="Whether the caller has a token.")


@router.get("/workers", response_model=WorkerList)
async def list_workers(queries: QueriesDep) -> Response:
    """List the live workers."""
    workers = await queries.health.workers()
    return json_response({"items": [worker._asdict() for worker in workers]})


@router.get("/backlog", response_model=BacklogList)
async def list_backlog(queries: QueriesDep) -> Response:
    """List how much work waits for a worker, and for how long."""
    return json_response({"items": [row._asdict() for row in await queries.health.backlogs()]})


@router.get("/session", response_model=Session)
async def show_session(context: ContextDep, access: AccessDep, actor: Actor) -> Response:
    """Return who the caller is, and whether it may make changes."""
    may_write = access.token is None or access.token.may_write
    session = {"actor": actor, "may_write": may_write, "namespace": context.settings.namespace}
    return json_response(session | {"signed_in": bool(access.token and access.token.secret)})


@router.get("/doctor", response_model=HealthReport)
async def doctor(queries: QueriesDep) -> Response:
    """Check the store, its workers and its backlog."""
    return json_response(await queries.health.report())


@router.post("/rebuild", response_model=Rebuilt)
async def rebuild(commands: CommandsDep, actor: Actor) -> Response:
    """Rebuild the queues, timers, indexes and feed from the events. Stop the workers first."""
    # uvicorn does not cancel a route when its client disconnects, so this runs to its end.
    return json_response(await commands.rebuild.rebuild(actor))


@router.get("/export", response_class=Response, responses=JSON_LINES_OPENAPI)
async def export_all(
    context: ContextDep, filters: LongFilters, since: str | None = None
) -> Response:
    """Stream every run as JSON Lines: or each that has an event `since` a time, or by filters."""
    moment = None if since is None else parse_time(since)
    lines = context.queries.audit.export_all(
        moment, await context.queries.selections.parse(filters)
    )
    return JsonLinesStream(join_lines(lines), context.stopping)


@router.get("/verify", response_class=Response, responses=JSON_LINES_OPENAPI)
async def verify_all(context: ContextDep) -> Response:
    """Verify every run, and stream the results as JSON Lines."""
    results = context.queries.verification.verify_all()
    lines = (_as_json_line(json.dumps(result.to_json())) async for result in results)
    return JsonLinesStream(lines, context.stopping)


@router.get(
    "/events",
    response_class=Response,
    responses={200: {"content": {JSON_LINES: {}, EVENT_STREAM: {}}}},
)
async def tail(
    request: Request,
    context: ContextDep,
    types: Annotated[list[str] | None, Query(alias="type", description="Such as run.*")] = None,
    last_event_id: Annotated[
        str | None, Header(description="Begin after the server-sent event that had this id.")
    ] = None,
) -> Response:
    """Stream the recent events of all runs, and with `Accept: text/event-stream` new ones too."""
    follow = accepts_event_stream(request)
    events = await context.queries.feed.tail_after(last_event_id, types, until_idle=not follow)
    if follow:
        return EventStream(_encode_events(events, as_server_sent=True), context.stopping)
    return JsonLinesStream(_encode_events(events, as_server_sent=False), context.stopping)


@router.delete("/subscribers/{name}", status_code=204)
async def unsubscribe(commands: CommandsDep, name: str) -> Response:
    """Delete a subscriber's cursor."""
    await commands.subscribers.unsubscribe(name)
    return Response(status_code=204)


async def _encode_events(
    events: AsyncGenerator[tuple[Event, str], None], as_server_sent: bool
) -> Chunks:
    async with aclosing(events):
        async for event, bookmark in events:
            text = json.dumps(event.to_json())
            if as_server_sent:
                yield format_sse_event(data_str=text, id=bookmark)
            else:
                yield _as_json_line(text)


def _as_json_line(text: str) -> str:
    return f"{text}\n"
