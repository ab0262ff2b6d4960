"""The routes about a namespace as a whole."""

import asyncio
import json
from collections.abc import AsyncGenerator
from contextlib import aclosing
from functools import partial
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel, Field

from ...application.audit import exporting, subscribing
from ...application.doctor import HealthReport, examine
from ...application.rebuilding import Rebuilt
from ...application.retrying import COMMAND_RETRY_SECONDS, retry_for
from ...domain.times import parse_time
from .common import CallersEngine, reply, service_of
from .streams import EVENT_STREAM, JSON_LINES, KEEP_ALIVE, QUIET_LIMIT
from .travel import AS_LINES

router = APIRouter(prefix="/api/v1", tags=["namespace"])


class WorkerRow(BaseModel):
    """A live worker. `run` is the one run that it works on, if it serves no queue."""

    id: str
    lease: float
    concurrency: int
    workflows: list[str]
    run: str | None
    queues: list[str] = Field(description="Those that it serves. The usual one has no name.")


class WorkerList(BaseModel):
    """All live workers."""

    items: list[WorkerRow]


class Session(BaseModel):
    """Who the caller is."""

    actor: str
    may_write: bool
    namespace: str


@router.get("/workers", response_model=WorkerList)
async def list_workers(engine: CallersEngine) -> Response:
    """List the live workers."""
    return reply(
        {
            "items": [
                worker._asdict()
                for worker in await retry_for(COMMAND_RETRY_SECONDS, engine.store.leases.live)
            ]
        }
    )


@router.get("/session", response_model=Session)
async def show_session(request: Request) -> Response:
    """Say who the caller is, and what it may do."""
    settings, token = service_of(request).client._connection.settings, request.state.token
    actor, may_write = (token.name, token.may_write) if token else (settings.actor, True)
    return reply({"actor": actor, "may_write": may_write, "namespace": settings.namespace})


@router.get("/doctor", response_model=HealthReport)
async def doctor(request: Request, engine: CallersEngine) -> Response:
    """Check the store, its workers and its backlog."""
    return reply(await examine(engine, service_of(request).client._connection.store))


@router.post("/rebuild", response_model=Rebuilt)
async def rebuild(request: Request) -> Response:
    """Make the queues, timers, indexes and feed again. Stop the workers first."""
    return reply(await asyncio.shield(service_of(request).client.rebuild()))


@router.get("/export", response_class=Response, responses=AS_LINES)
async def export_all(request: Request, engine: CallersEngine, since: str | None = None) -> Response:
    """Stream every run, or each with an event since a time, as JSON Lines."""
    moment = None if since is None else parse_time(since)

    async def text() -> AsyncGenerator[str, None]:
        async for lines in exporting.export(engine, None, moment):
            yield "".join(f"{line}\n" for line in lines)

    return service_of(request).streams.respond(text(), JSON_LINES)


@router.get("/verify", response_class=Response, responses=AS_LINES)
async def verify_all(request: Request, _: CallersEngine) -> Response:
    """Stream the verdict on every run, as JSON Lines."""
    service = service_of(request)
    lines = (f"{json.dumps(verdict.to_json())}\n" async for verdict in service.client.verify())
    return service.streams.respond(lines, JSON_LINES)


@router.get(
    "/events",
    response_class=Response,
    responses={200: {"content": {JSON_LINES: {}, EVENT_STREAM: {}}}},
)
async def tail(
    request: Request,
    engine: CallersEngine,
    types: Annotated[list[str] | None, Query(alias="type", description="Such as run.*")] = None,
) -> Response:
    """Stream the recent events of all runs, and with `Accept: text/event-stream` new ones too."""
    follows = EVENT_STREAM in request.headers.get("accept", "")
    wanted, frame = subscribing.event_types(types), "data: {}\n\n" if follows else "{}\n"
    subscription = partial(
        subscribing.subscribe, engine, None, wanted, not follows, subscribing.RECENT_COMMITS
    )

    async def text() -> AsyncGenerator[str, None]:
        async with aclosing(subscription()) as events:
            coming = asyncio.ensure_future(anext(events, None))
            try:
                while True:
                    if not (await asyncio.wait([coming], timeout=QUIET_LIMIT))[0]:
                        yield KEEP_ALIVE if follows else ""
                        continue
                    if not (event := coming.result()):
                        return
                    coming = asyncio.ensure_future(anext(events, None))
                    yield frame.format(json.dumps(event.to_json()))
            finally:
                coming.cancel()
                await asyncio.wait([coming])

    return service_of(request).streams.respond(text(), EVENT_STREAM if follows else JSON_LINES)


@router.delete("/subscribers/{name}", status_code=204)
async def unsubscribe(request: Request, name: str) -> Response:
    """Drop a subscriber's cursor."""
    await service_of(request).client.unsubscribe(name)
    return Response(status_code=204)
