"""The routes about a namespace as a whole, and about this server."""

import asyncio
import json
from collections.abc import AsyncGenerator
from contextlib import aclosing
from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import BaseModel

from ...application.audit import exporting, subscribing
from ...application.patience import briefly
from ...application.rebuilding import Rebuilt
from ...application.what_ifs import what_if_last
from ...domain.errors import StoreError
from ...domain.statuses import RunStatus
from ...domain.times import parse_time
from ...projections.diagram import mermaid
from ...projections.travel.what_if import WhatIfSummary
from ..redis.health import Finding, examine
from ..threads import in_thread
from .common import CallersEngine, reply, service_of
from .problems import problem
from .streams import EVENT_STREAM, JSON_LINES, KEEP_ALIVE, QUIET_LIMIT
from .travel import AS_LINES

router = APIRouter(prefix="/api/v1", tags=["namespace"])
probes = APIRouter(tags=["health"])
_RECENT_COMMITS = 100


class WorkflowRow(BaseModel):
    """A registered workflow, with how many live workers serve it and its runs by status."""

    name: str
    description: str | None
    tasks: int
    workers: int
    runs: dict[str, int]


class WorkflowList(BaseModel):
    """All registered workflows."""

    items: list[WorkflowRow]


class WorkerRow(BaseModel):
    """A live worker. `run` is the one run that it works on, if it serves no queue."""

    id: str
    lease: float
    concurrency: int
    workflows: list[str]
    run: str | None


class WorkerList(BaseModel):
    """All live workers."""

    items: list[WorkerRow]


class Examination(BaseModel):
    """What the doctor found."""

    ok: bool
    checks: list[Finding]


class Session(BaseModel):
    """Who the caller is."""

    actor: str
    may_write: bool
    namespace: str


@router.get("/workflows", response_model=WorkflowList)
async def list_workflows(engine: CallersEngine) -> Response:
    """List the workflows that can be started by name."""
    store, statuses = engine.store, list(RunStatus)
    serving = [worker.workflows for worker in await briefly(store.leases.live) if not worker.run]

    async def row(name: str) -> dict[str, Any]:
        plan, counts = await engine.registered(name), await store.index.count(name, statuses)
        return {
            "name": name,
            "description": plan.definition.description,
            "tasks": len(plan.nodes),
            "workers": sum(name in workflows for workflows in serving),
            "runs": dict(zip(statuses, counts, strict=True)),
        }

    return reply({"items": await asyncio.gather(*map(row, await store.catalog.names()))})


@router.get("/workflows/{name}", response_model=dict[str, Any])
async def show_workflow(engine: CallersEngine, name: str) -> Response:
    """Return a registered definition, as a workflow file would hold it."""
    return reply((await engine.registered(name)).document)


@router.get("/workflows/{name}/diagram", response_model=dict[str, str])
async def workflow_diagram(engine: CallersEngine, name: str) -> Response:
    """Return a workflow's graph in Mermaid."""
    return reply({"mermaid": mermaid(await engine.registered(name))})


@router.get("/workflows/{name}/replay", response_model=WhatIfSummary)
async def replay_workflow(
    engine: CallersEngine, name: str, last: Annotated[int, Query(ge=1, le=1000)] = 100
) -> Response:
    """Try the registered definition on the workflow's last ended runs."""
    return reply(await what_if_last(engine, await engine.registered(name), last))


@router.get("/workers", response_model=WorkerList)
async def list_workers(engine: CallersEngine) -> Response:
    """List the live workers."""
    return reply(
        {"items": [worker._asdict() for worker in await briefly(engine.store.leases.live)]}
    )


@router.get("/session", response_model=Session)
async def show_session(request: Request) -> Response:
    """Say who the caller is, and what it may do."""
    settings, token = service_of(request).client._connection.settings, request.state.token
    actor, may_write = (token.name, token.may_write) if token else (settings.actor, True)
    return reply({"actor": actor, "may_write": may_write, "namespace": settings.namespace})


@router.get("/doctor", response_model=Examination)
async def doctor(request: Request, _: CallersEngine) -> Response:
    """Check the store, its workers and its backlog."""
    findings = await examine(service_of(request).client._connection.store)
    healthy = all(finding.level != "problem" for finding in findings)
    return reply({"ok": healthy, "checks": [finding.to_json() for finding in findings]})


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
        subscribing.subscribe, engine, None, wanted, not follows, _RECENT_COMMITS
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


@probes.get("/healthz", response_model=dict[str, str], openapi_extra={"security": []})
async def healthz() -> Response:
    """Answer for as long as the process does."""
    return reply({"status": "ok"})


@probes.get("/readyz", response_model=dict[str, str], openapi_extra={"security": []})
async def readyz(request: Request) -> Response:
    """Answer with 503 unless the store does."""
    try:
        await service_of(request).client._engine.store.leases.live()
    except StoreError:  # Anybody may ask, so the store's address is not told.
        return problem(503, 'the store does not answer. "wakeline doctor" says why.')
    return reply({"status": "ok"})


@probes.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
async def metrics(request: Request) -> Response:
    """Return the metrics, for Prometheus."""
    text = await in_thread(service_of(request).metrics.render)
    return Response(text, media_type=CONTENT_TYPE_LATEST)
