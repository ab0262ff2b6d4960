"""The routes that look back at a run."""

from collections.abc import AsyncGenerator
from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Header, Query, Request, Response
from pydantic import BaseModel, Field

from ...application.retrying import COMMAND_RETRY_SECONDS, retry_for
from ...domain.events import Event, StoredEvent, event_line
from ...domain.statuses import RUN_END_EVENT_TYPES
from ...projections.audit.verification import Verification
from ...projections.diagram import mermaid
from ...projections.diff import Diff
from ...projections.replay.replay import Replay
from ...projections.replay.what_if import WhatIf, what_if
from ...projections.task_detail import TaskDetail
from ...projections.why.run import WhyRun
from ...projections.why.task import Why
from .common import At, CallersEngine, RunId, TheRun, reply, service_of, stored_run
from .streams import EVENT_STREAM, JSON_LINES

router = APIRouter(prefix="/api/v1/runs/{id}", tags=["history"])
AS_LINES: dict[int | str, dict[str, Any]] = {200: {"content": {JSON_LINES: {}}}}
AS_EVENTS: dict[int | str, dict[str, Any]] = {200: {"content": {EVENT_STREAM: {}}}}
_LAST_POSITION = 10**15
_PAGE_BYTES = 4 * 1024 * 1024


class EventPage(BaseModel):
    """Events, oldest first."""

    items: list[Event]
    next: str | None = Field(description="The cursor of the next page.")


@router.get("/events", response_model=EventPage, responses={**AS_EVENTS, 204: {}})
async def run_events(
    request: Request,
    engine: CallersEngine,
    run: TheRun,
    cursor: Annotated[
        int, Query(ge=0, le=_LAST_POSITION, description="Begin after this position.")
    ] = 0,
    limit: Annotated[int, Query(ge=1, le=2000)] = 1000,
    last_event_id: Annotated[int | None, Header(ge=0, le=_LAST_POSITION)] = None,
) -> Response:
    """List a run's events. With `Accept: text/event-stream`, stream them until it has ended."""
    log = engine.store.events
    if EVENT_STREAM in request.headers.get("accept", ""):
        after = cursor if last_event_id is None else last_event_id
        last = await retry_for(COMMAND_RETRY_SECONDS, partial(log.last, run.id))
        if not last or (after >= last.position and last.type in RUN_END_EVENT_TYPES):
            return Response(status_code=204)  # It tells a browser not to connect again.
        streams = service_of(request).streams
        return streams.respond(streams.of_run(run.id, after, last.position), EVENT_STREAM)
    page: list[StoredEvent] = []
    size, more = 0, True
    while more and len(page) < limit and size < _PAGE_BYTES:
        some, more = await retry_for(
            COMMAND_RETRY_SECONDS, partial(log.read, run.id, cursor + len(page))
        )
        page += some
        size += sum(len(event.data) for event in some)
    onward = f'"{page[:limit][-1].position}"' if more or page[limit:] else "null"
    items = ",".join(event_line(run.id, event) for event in page[:limit])
    return Response(f'{{"items":[{items}],"next":{onward}}}', media_type="application/json")


@router.get("/definition", response_model=dict[str, Any])
async def run_definition(engine: CallersEngine, run: TheRun) -> Response:
    """Return the definition that a run pins, as a workflow file would hold it."""
    [first] = await retry_for(
        COMMAND_RETRY_SECONDS, partial(engine.store.events.read_ranges, [(run.id, 1, 1)])
    )
    plan = await engine.reader.plan(run.id, first[0]) if first else (await run._fold()).plan
    return reply(plan.document)


@router.get("/diagram", response_model=dict[str, str])
async def run_diagram(run: TheRun, at: At = None) -> Response:
    """Return a run's graph in Mermaid."""
    fold = await run._fold(at)
    return reply({"mermaid": mermaid(fold.plan, fold.statuses())})


@router.get("/why", response_model=WhyRun)
async def why_run(run: TheRun, at: At = None) -> Response:
    """Say why a run has its status, and where its time went."""
    return reply(await run.why(None, at))


@router.get("/tasks/{task}", response_model=TaskDetail)
async def show_task(run: TheRun, task: str, at: At = None) -> Response:
    """Return a task's context and arguments, who wrote each key, and each attempt."""
    return reply(await run.task(task, at))


@router.get("/tasks/{task}/why", response_model=Why)
async def why_task(run: TheRun, task: str, at: At = None) -> Response:
    """Say why a task ran, was skipped, failed or still waits."""
    return reply(await run.why(task, at))


@router.get("/diff/{other}", response_model=Diff)
async def diff_runs(engine: CallersEngine, run: TheRun, other: RunId) -> Response:
    """Return how another run differs from this one."""
    return reply(await run.diff(await stored_run(engine, other)))


@router.get("/replay", response_model=Replay | WhatIf)
async def replay_run(
    engine: CallersEngine,
    run: TheRun,
    workflow: Annotated[str | None, Query(description="A registered workflow to try.")] = None,
) -> Response:
    """Check each recorded decision against the rules, or try another definition on the run."""
    if workflow is None:
        return reply(await run.replay())
    return reply(what_if(await run._recorded.history(), await engine.registered(workflow)))


@router.get("/verify", response_model=Verification)
async def verify_run(run: TheRun, head: str | None = None) -> Response:
    """Check a run's hash chain and every transition."""
    return reply(await run.verify(head))


@router.get("/export", response_class=Response, responses=AS_LINES)
async def export_run(request: Request, run: TheRun) -> Response:
    """Stream a run, its children and their definitions as JSON Lines."""

    async def text() -> AsyncGenerator[str, None]:
        async for lines in run._recorded.export():
            yield "".join(f"{line}\n" for line in lines)

    return service_of(request).streams.respond(text(), JSON_LINES)
