"""The routes that read what attempts say: logs, progress and streams."""

import json
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Annotated

from fastapi import APIRouter, Header, Query, Request, Response
from fastapi.sse import format_sse_event

from ...projections.output import LogLine, NewAttempt, Streamed
from ...projections.run_state import Progress
from .dependencies import ContextDep, QueriesDep, StoredRun
from .responses import json_response
from .streaming import (
    EVENT_STREAM,
    JSON_LINES,
    Chunks,
    EventStream,
    JsonLinesStream,
    accepts_event_stream,
)

router = APIRouter(prefix="/api/v1/runs/{id}", tags=["history"])

_MAX_NUMBER = 10**9
# A browser reconnects to a stream that has closed, unless its script closes it on this event.
_END = format_sse_event(data_str="{}", event="end")


@router.get(
    "/logs",
    response_class=Response,
    responses={200: {"content": {JSON_LINES: {}, EVENT_STREAM: {}}}},
)
async def run_logs(
    request: Request, context: ContextDep, run: StoredRun, task: str | None = None
) -> Response:
    """Stream what a run or a task has logged. With `Accept: text/event-stream`, follow it."""
    if task is not None:
        (await context.queries.runs.fold(run)).node(task)  # It raises if there is no such task.
    follow = accepts_event_stream(request)
    chunks = _encode_lines(context.queries.output.logs(run.id, task, follow), follow)
    return (EventStream if follow else JsonLinesStream)(chunks, context.stopping)


@router.get("/progress", response_model=dict[str, Progress])
async def run_progress(queries: QueriesDep, run: StoredRun) -> Response:
    """Return the progress of each running task that has told any."""
    progress = await queries.output.of_running_tasks(await queries.runs.fold(run))
    return json_response({task: one.to_json() for task, one in progress.items()})


@router.get(
    "/tasks/{task}/stream",
    response_class=Response,
    responses={200: {"content": {EVENT_STREAM: {}}}},
)
async def task_stream(
    context: ContextDep,
    run: StoredRun,
    task: str,
    attempt: Annotated[int | None, Query(ge=1, le=_MAX_NUMBER)] = None,
    after: Annotated[int, Query(ge=0, le=_MAX_NUMBER, description="Skip so many values.")] = 0,
    last_event_id: Annotated[str | None, Header(pattern=r"^[0-9]{1,9}-[0-9]{1,9}$")] = None,
) -> Response:
    """Stream what a task gives `ctx.stream`, as server-sent events, until the task has ended.

    An event of the type `attempt` comes before the values of a later attempt, and `end` comes last.
    """
    (await context.queries.runs.fold(run)).node(task)
    if last_event_id:
        attempt, after = map(int, last_event_id.split("-"))
    items = context.queries.output.stream(run.id, task, attempt, after)
    return EventStream(_encode_values(items), context.stopping)


async def _encode_lines(pages: AsyncGenerator[list[LogLine], None], as_server_sent: bool) -> Chunks:
    async with aclosing(pages):
        async for page in pages:
            texts = [json.dumps(line.to_json()) for line in page]
            if as_server_sent:
                yield b"".join(format_sse_event(data_str=text) for text in texts)
            else:
                yield "".join(f"{text}\n" for text in texts)
    if as_server_sent:
        yield _END


async def _encode_values(items: AsyncGenerator[Streamed | NewAttempt, None]) -> Chunks:
    async with aclosing(items):
        async for item in items:
            if isinstance(item, NewAttempt):
                data = json.dumps(item.to_json())
                yield format_sse_event(data_str=data, event="attempt", id=f"{item.attempt}-0")
            else:
                data = json.dumps(item.value)
                yield format_sse_event(data_str=data, id=f"{item.attempt}-{item.number}")
    yield _END
