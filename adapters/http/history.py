"""The routes that read a run's events, and the views that are folded from them."""

import json
from typing import Annotated, Any

from fastapi import APIRouter, Header, Query, Request, Response
from pydantic import BaseModel, Field

from ...application.queries.run_ref import RunRef
from ...domain.events import Event, event_line
from ...domain.statuses import RUN_END_EVENT_TYPES
from ...projections.audit.verification import Verification
from ...projections.diff import Diff
from ...projections.replay.replay import Replay
from ...projections.replay.what_if import WhatIf
from ...projections.task_detail import TaskDetail
from ...projections.why.run import WhyRun
from ...projections.why.task import Why
from .dependencies import BY_KEY, At, ContextDep, QueriesDep, RunId, ServerContext, StoredRun
from .responses import json_response
from .streaming import (
    EVENT_STREAM,
    JSON_LINES_OPENAPI,
    EventStream,
    JsonLinesStream,
    accepts_event_stream,
    join_lines,
)

router = APIRouter(prefix="/api/v1/runs/{id}", tags=["history"])

_MAX_POSITION = 10**15
_MAX_PAGE_BYTES = 4 * 1024 * 1024


class EventPage(BaseModel):
    """Events, oldest first."""

    items: list[Event]
    next: str | None = Field(description="The cursor of the next page.")


@router.get(
    "/events", response_model=EventPage, responses={200: {"content": {EVENT_STREAM: {}}}, 204: {}}
)
async def run_events(
    request: Request,
    context: ContextDep,
    run: StoredRun,
    cursor: Annotated[
        int, Query(ge=0, le=_MAX_POSITION, description="Begin after this position.")
    ] = 0,
    limit: Annotated[int, Query(ge=1, le=2000)] = 1000,
    last_event_id: Annotated[int | None, Header(ge=0, le=_MAX_POSITION)] = None,
) -> Response:
    """List a run's events. With `Accept: text/event-stream`, stream them until the run ends."""
    if accepts_event_stream(request):
        after = cursor if last_event_id is None else last_event_id
        return await _stream_events(context, run, after)
    return await _list_events(context, run, cursor, limit)


async def _stream_events(context: ServerContext, run: RunRef, after: int) -> Response:
    last = await context.queries.streams.last(run.id)
    if last is None or (last.type in RUN_END_EVENT_TYPES and after >= last.position):
        return Response(status_code=204)  # This status tells a browser not to reconnect.
    return EventStream(context.watchers.watch(run, after, last.position), context.stopping)


async def _list_events(context: ServerContext, run: RunRef, after: int, limit: int) -> Response:
    events, has_more = await context.queries.streams.slice(run.id, after, limit, _MAX_PAGE_BYTES)
    next_cursor = str(events[-1].position) if has_more else None
    # Stored events are already JSON, so they are joined without being decoded.
    items = ",".join(event_line(run.id, event) for event in events)
    body = f'{{"items":[{items}],"next":{json.dumps(next_cursor)}}}'
    return Response(body, media_type="application/json")


@router.get("/definition", response_model=dict[str, Any])
async def run_definition(queries: QueriesDep, run: StoredRun, at: At = None) -> Response:
    """Return the definition that a run follows, in the form of a workflow file."""
    return json_response(await queries.runs.definition(run, at))


@router.get("/diagram", response_model=dict[str, str])
async def run_diagram(queries: QueriesDep, run: StoredRun, at: At = None) -> Response:
    """Return a run's graph in Mermaid."""
    return json_response({"mermaid": await queries.runs.diagram(run, at)})


@router.get("/why", response_model=WhyRun)
async def why_run(queries: QueriesDep, run: StoredRun, at: At = None) -> Response:
    """Explain why a run has its status, and where its time went."""
    return json_response(await queries.runs.why_run(run, at))


@router.get("/tasks/{task}", response_model=TaskDetail)
async def show_task(queries: QueriesDep, run: StoredRun, task: str, at: At = None) -> Response:
    """Return a task's context and arguments, who wrote each key, and each attempt."""
    return json_response(await queries.runs.task(run, task, at))


@router.get("/tasks/{task}/why", response_model=Why)
async def why_task(queries: QueriesDep, run: StoredRun, task: str, at: At = None) -> Response:
    """Explain why a task ran, was skipped, failed or still waits."""
    return json_response(await queries.runs.why_task(run, task, at))


@router.get("/diff/{other}", response_model=Diff)
async def diff_runs(queries: QueriesDep, run: StoredRun, other: RunId) -> Response:
    """Return how another run differs from this one."""
    other_run = await queries.runs.find_stored(other)
    return json_response(await queries.runs.diff(run, other_run))


@router.get("/replay", response_model=Replay | WhatIf)
async def replay_run(
    queries: QueriesDep,
    run: StoredRun,
    id: str,
    workflow: Annotated[str | None, Query(description="A registered workflow to try.")] = None,
    with_: Annotated[
        str | None, Query(alias="with", description='The same, for the id "-".')
    ] = None,
) -> Response:
    """Check each recorded decision against the rules, or try another definition on the run."""
    other = workflow if with_ is None and id != BY_KEY else with_
    if other is None:
        return json_response(await queries.runs.replay(run))
    return json_response(await queries.runs.what_if(run, other))


@router.get("/verify", response_model=Verification)
async def verify_run(queries: QueriesDep, run: StoredRun, head: str | None = None) -> Response:
    """Check a run's hash chain and every transition."""
    return json_response(await queries.verification.verify(run, head))


@router.get("/export", response_class=Response, responses=JSON_LINES_OPENAPI)
async def export_run(context: ContextDep, run: StoredRun) -> Response:
    """Stream a run, its children and their definitions as JSON Lines."""
    return JsonLinesStream(join_lines(context.queries.audit.export([run])), context.stopping)
