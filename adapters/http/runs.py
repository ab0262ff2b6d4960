"""The routes that start, show and control runs."""

from contextlib import suppress
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Header, Query, Request, Response
from pydantic import BaseModel, ConfigDict, Field, StrictBool, StrictFloat, StrictInt

from ...application.commands.start_options import StartOptions
from ...application.queries.run_ref import RunRef
from ...application.services import Queries
from ...application.tracing import parse_trace_headers
from ...domain.definitions.start_policies import MAX_PRIORITY, MIN_PRIORITY
from ...domain.errors import InputError, WaitTimeoutError
from ...domain.times import parse_duration
from ...projections.migration import Migration
from ...projections.run_state import RunState
from .dependencies import (
    ANY_JSON_BODY,
    Actor,
    At,
    CommandsDep,
    IdempotencyKey,
    QueriesDep,
    StoredRun,
    read_json_body,
)
from .responses import json_response

router = APIRouter(prefix="/api/v1/runs", tags=["runs"])

_MAX_WAIT_SECONDS = 300
# It matches *, "7", W/"7" and 7.
_IF_MATCH_PATTERN = r'^(\*|(W/)?"[0-9]{1,15}"|[0-9]{1,15})$'


class _RequestBody(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Start(_RequestBody):
    """The name of a registered workflow, the run's input and tags, and when it is to begin."""

    workflow: str = Field(examples=["orders"])
    input: dict[str, Any] | None = None
    tags: dict[str, Any] | None = None
    priority: StrictInt | None = Field(None, ge=MIN_PRIORITY, le=MAX_PRIORITY)
    delay: StrictInt | StrictFloat | str | None = Field(None, examples=["10m"])
    at: str | None = Field(None, examples=["2030-01-01T09:00:00Z"])


class Resume(_RequestBody):
    """With `retry`, the tasks that failed at or during the pause get new attempts."""

    retry: StrictBool = False


class Cancel(_RequestBody):
    """With `force`, the run ends at once, without its compensations."""

    force: StrictBool = False


class RetryFrom(_RequestBody):
    """Changes for the new run: values to set, and a registered workflow to follow."""

    set: dict[str, Any] | None = None
    workflow: str | None = None


class Fork(RetryFrom):
    """Where to fork: at a position or a time, from a task, or both."""

    at: StrictInt | str | None = None
    from_task: str | None = Field(None, alias="from")


class Retry(RetryFrom):
    """With `again`, a new retry is made even if an equal one is under way or has completed."""

    again: StrictBool = False


class Migrate(_RequestBody):
    """The registered workflow whose definition the run is to follow."""

    to: str
    dry_run: StrictBool = False


async def _get_expected_position(
    if_match: Annotated[
        str | None, Header(pattern=_IF_MATCH_PATTERN, description="The run's position.")
    ] = None,
) -> int | None:
    if if_match is None or if_match == "*":
        return None
    return int(if_match.removeprefix("W/").strip('"'))


ExpectedPosition = Annotated[int | None, Depends(_get_expected_position)]
Wait = Annotated[
    str | None, Query(description="How long to wait for the run to end, such as 30s. At most 5m.")
]


@router.post(
    "",
    status_code=201,
    response_model=RunState,
    responses={200: {"model": RunState, "description": "The key had already started this run."}},
)
async def start_run(
    commands: CommandsDep,
    queries: QueriesDep,
    actor: Actor,
    body: Start,
    key: IdempotencyKey,
    wait: Wait = None,
    traceparent: Annotated[str | None, Header()] = None,
    tracestate: Annotated[list[str] | None, Header()] = None,
) -> Response:
    """Start a run. A repeat with the same `Idempotency-Key` returns the same run."""
    wait_seconds = _parse_wait(wait)
    caller_trace = parse_trace_headers(traceparent, tracestate or ())
    options = StartOptions.checked(
        key=key, tags=body.tags, priority=body.priority, delay=body.delay, at=body.at
    )
    started = await commands.starts.start(
        body.workflow, body.input, actor, options, caller_trace=caller_trace
    )
    state = await _state_after_wait(queries, started.run, wait_seconds)
    return _state_response(state, created=started.is_new)


@router.get("/{id}", response_model=RunState)
async def show_run(
    queries: QueriesDep, run: StoredRun, at: At = None, wait: Wait = None
) -> Response:
    """Return a run's state, now or at a position or a time."""
    if at is not None:
        return _state_response(await queries.runs.state(run, at))
    return _state_response(await _state_after_wait(queries, run, _parse_wait(wait)))


@router.post("/{id}/pause", response_model=RunState)
async def pause_run(
    commands: CommandsDep,
    queries: QueriesDep,
    actor: Actor,
    run: StoredRun,
    position: ExpectedPosition,
) -> Response:
    """Start no more of a run's tasks."""
    await commands.runs.pause(run, actor, expected_position=position)
    return _state_response(await queries.runs.state(run))


@router.post("/{id}/resume", response_model=RunState)
async def resume_run(
    commands: CommandsDep,
    queries: QueriesDep,
    actor: Actor,
    run: StoredRun,
    position: ExpectedPosition,
    body: Resume | None = None,
) -> Response:
    """Let a paused run continue."""
    body = body or Resume()
    await commands.runs.resume(run, actor, retry=body.retry, expected_position=position)
    return _state_response(await queries.runs.state(run))


@router.post("/{id}/cancel", response_model=RunState)
async def cancel_run(
    commands: CommandsDep,
    queries: QueriesDep,
    actor: Actor,
    run: StoredRun,
    position: ExpectedPosition,
    body: Cancel | None = None,
) -> Response:
    """End a run: at once, or after its compensations if its workflow says so."""
    body = body or Cancel()
    damaged = await commands.runs.cancel(run, actor, force=body.force, expected_position=position)
    if damaged:
        return json_response(damaged)
    return _state_response(await queries.runs.state(run))


@router.post("/{id}/signals/{name}", response_model=RunState, openapi_extra=ANY_JSON_BODY)
async def signal_run(
    request: Request,
    commands: CommandsDep,
    queries: QueriesDep,
    actor: Actor,
    run: StoredRun,
    name: str,
    position: ExpectedPosition,
    key: IdempotencyKey,
    task: Annotated[str | None, Query(description="The waiting task that it is for.")] = None,
) -> Response:
    """Send a run a signal, with the body as its payload. One `Idempotency-Key` counts once."""
    payload = await read_json_body(request)
    await commands.runs.signal(
        run, name, payload, actor, key=key, task=task, expected_position=position
    )
    return _state_response(await queries.runs.state(run))


@router.post("/{id}/migrate", response_model=Migration)
async def migrate_run(
    commands: CommandsDep, actor: Actor, run: StoredRun, position: ExpectedPosition, body: Migrate
) -> Response:
    """Let an unfinished run follow another definition, unless that would change its past."""
    migration = await commands.runs.migrate(
        run, body.to, actor, dry_run=body.dry_run, expected_position=position
    )
    return json_response(migration)


@router.post(
    "/{id}/retry",
    status_code=201,
    response_model=RunState,
    responses={200: {"model": RunState, "description": "This retry had already been made."}},
)
async def retry_run(
    commands: CommandsDep,
    queries: QueriesDep,
    actor: Actor,
    run: StoredRun,
    position: ExpectedPosition,
    body: Retry | None = None,
) -> Response:
    """Fork a failed or cancelled run from what went wrong, with the same idempotency keys."""
    body = body or Retry()
    retry = await commands.retries.retry(
        run,
        actor,
        values=body.set,
        workflow=body.workflow,
        again=body.again,
        expected_position=position,
    )
    return _state_response(await queries.runs.state(retry.run), created=retry.is_new)


@router.post("/{id}/fork", status_code=201, response_model=RunState)
async def fork_run(
    commands: CommandsDep,
    queries: QueriesDep,
    actor: Actor,
    run: StoredRun,
    position: ExpectedPosition,
    body: Fork,
) -> Response:
    """Start a new run from a moment of this one."""
    if body.at is None and body.from_task is None:
        raise InputError('say where to fork: "at" a position, or "from" a task.')
    new_run = await commands.starts.fork(
        run,
        actor,
        at=body.at,
        from_task=body.from_task,
        values=body.set,
        workflow=body.workflow,
        expected_position=position,
    )
    return _state_response(await queries.runs.state(new_run), created=True)


def _parse_wait(wait: str | None) -> float:
    try:
        return min(parse_duration(wait or 0), _MAX_WAIT_SECONDS)
    except InputError as error:
        raise InputError(f"wait: {error}.") from None


async def _state_after_wait(queries: Queries, run: RunRef, seconds: float) -> RunState:
    """Return a run's state when it ends or after `seconds`, whichever is first."""
    if seconds:
        with suppress(WaitTimeoutError):
            return await queries.runs.wait(run, seconds)
    return await queries.runs.state(run)


def _state_response(state: RunState, created: bool = False) -> Response:
    headers = {"ETag": f'"{state.position}"'}
    if not created:
        return json_response(state, 200, headers)
    headers["Location"] = f"{router.prefix}/{state.id}"
    return json_response(state, 201, headers)
