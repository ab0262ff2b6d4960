"""The routes that start, list and steer runs."""

from contextlib import suppress
from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Header, Query, Request, Response
from pydantic import BaseModel, ConfigDict, Field, StrictBool, StrictInt

from ...application.retrying import COMMAND_RETRY_SECONDS, retry_for
from ...domain.errors import InputError, PositionConflictError, WaitTimeoutError
from ...domain.runs import forks
from ...domain.runs.commands import CancelRun, Command, PauseRun, ResumeRun
from ...domain.statuses import RunStatus
from ...domain.times import parse_duration
from ...projections.run_state import RunState, RunSummary, state_of
from ..api.async_run import AsyncRun
from .common import ANY_JSON, At, CallersEngine, TheRun, body_of, reply

router = APIRouter(prefix="/api/v1/runs", tags=["runs"])
_LONGEST_WAIT = 300


class _Body(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Start(_Body):
    """A start of a registered workflow."""

    workflow: str = Field(examples=["orders"])
    input: dict[str, Any] | None = None


class Resume(_Body):
    """A resume. With `retry`, what failed in this pause gets fresh attempts."""

    retry: StrictBool = False


class RetryFrom(_Body):
    """Changes for a new run: values, and the registered workflow whose definition it follows."""

    set: dict[str, Any] | None = None
    workflow: str | None = None


class Fork(RetryFrom):
    """Where to fork: at a position or a time, from a task, or both."""

    at: StrictInt | str | None = None
    from_task: str | None = Field(None, alias="from")


class RunPage(BaseModel):
    """Runs, newest first. `counts` are of all that match but for their status."""

    items: list[RunSummary]
    next: str | None = Field(description="The cursor of the next page.")
    counts: dict[str, int]


async def _expected(
    if_match: Annotated[
        str | None,
        Header(pattern=r'^(\*|(W/)?"[0-9]{1,15}"|[0-9]{1,15})$', description="The run's position."),
    ] = None,
) -> int | None:
    return None if if_match in (None, "*") else int(str(if_match).strip('W/"'))


async def _key(idempotency_key: Annotated[str | None, Header()] = None) -> str | None:
    with suppress(UnicodeError):  # Headers arrive as Latin-1, and clients send UTF-8.
        return idempotency_key and idempotency_key.encode("latin-1").decode()
    return idempotency_key


IdempotencyKey = Annotated[str | None, Depends(_key)]
IfMatch = Annotated[int | None, Depends(_expected)]


def _state(state: RunState, status: int = 200) -> Response:
    headers = {"ETag": f'"{state.position}"'}
    if status == 201:
        headers["Location"] = f"{router.prefix}/{state.id}"
    return reply(state, status, **headers)


def _seconds(wait: str | None) -> float:
    try:
        return min(parse_duration(wait or 0), _LONGEST_WAIT)
    except InputError as error:
        raise InputError(f"wait: {error}.") from None


Wait = Annotated[str | None, Query(description="Hold the reply until the run ends, up to 5m.")]


async def _after_waiting(engine: CallersEngine, run: str, seconds: float) -> RunState:
    if seconds:
        with suppress(WaitTimeoutError):
            return state_of(await engine.reader.wait(run, seconds))
    return state_of(await engine.reader.fold(run))


@router.post(
    "",
    status_code=201,
    response_model=RunState,
    responses={200: {"model": RunState, "description": "The key had already started this run."}},
)
async def start_run(
    engine: CallersEngine,
    body: Start,
    key: IdempotencyKey,
    wait: Wait = None,
    traceparent: Annotated[str | None, Header()] = None,
) -> Response:
    """Start a run. A repeat with the same `Idempotency-Key` gives the same one."""
    seconds = _seconds(wait)
    started = await engine.start(body.workflow, body.input, key, traceparent)
    return _state(
        await _after_waiting(engine, started.run, seconds), 201 if started.is_new else 200
    )


@router.get("", response_model=RunPage)
async def list_runs(
    engine: CallersEngine,
    workflow: str | None = None,
    status: RunStatus | None = None,
    cursor: Annotated[str, Query(pattern=r"^[\w:.-]{0,60}$")] = "",
    limit: Annotated[int, Query(ge=1, le=1000)] = 50,
) -> Response:
    """List runs, newest first."""
    index, every = engine.store.index, list(RunStatus)
    rows, onward = await retry_for(
        COMMAND_RETRY_SECONDS,
        partial(index.page, workflow, [status] if status else every, cursor, limit),
    )
    counts = dict(
        zip(
            every,
            await retry_for(COMMAND_RETRY_SECONDS, partial(index.count, workflow, every)),
            strict=True,
        )
    )
    return reply(
        {"items": [row.to_json() for row in rows], "next": onward or None, "counts": counts}
    )


@router.get("/{id}", response_model=RunState)
async def show_run(
    engine: CallersEngine, run: TheRun, at: At = None, wait: Wait = None
) -> Response:
    """Return where a run stands, now or at any moment."""
    if at is not None:
        return _state(await run.state(at))
    return _state(await _after_waiting(engine, run.id, _seconds(wait)))


async def _steer(run: AsyncRun, command: Command, position: int | None) -> Response:
    await run._engine.steer(run.id, command, position)
    return _state(await run.state())


@router.post("/{id}/pause", response_model=RunState)
async def pause_run(run: TheRun, position: IfMatch) -> Response:
    """Start no more of a run's tasks."""
    return await _steer(run, PauseRun(), position)


@router.post("/{id}/resume", response_model=RunState)
async def resume_run(run: TheRun, position: IfMatch, body: Resume | None = None) -> Response:
    """Go on with a paused run."""
    return await _steer(run, ResumeRun(retry=bool(body and body.retry)), position)


@router.post("/{id}/cancel", response_model=RunState)
async def cancel_run(run: TheRun, position: IfMatch) -> Response:
    """End a run at once."""
    return await _steer(run, CancelRun(), position)


@router.post("/{id}/signals/{name}", response_model=RunState, openapi_extra=ANY_JSON)
async def signal_run(
    request: Request, run: TheRun, name: str, position: IfMatch, key: IdempotencyKey
) -> Response:
    """Give a run a signal, whose payload is the body. One `Idempotency-Key` counts once."""
    await run._engine.signal(run.id, name, await body_of(request), key, position)
    return _state(await run.state())


async def _go_back(run: AsyncRun, position: int | None, body: RetryFrom) -> Response:
    engine, history = run._engine, await run._recorded.history()
    if position not in (None, len(history.events)):
        raise PositionConflictError(run.id, len(history.events), position or 0)
    values = engine.admit_object(body.set or {}, "set")
    plan = None if body.workflow is None else await engine.registered(body.workflow)
    if isinstance(body, Fork):
        command = forks.fork(history.until(body.at).state, body.from_task, values, plan)
    else:
        command = forks.retry(history.state, values, plan)
    return _state(await (await run._start(command)).state(), 201)


@router.post("/{id}/retry", status_code=201, response_model=RunState)
async def retry_run(run: TheRun, position: IfMatch, body: RetryFrom | None = None) -> Response:
    """Fork a failed or cancelled run from what went wrong, with the same idempotency keys."""
    return await _go_back(run, position, body or RetryFrom())


@router.post("/{id}/fork", status_code=201, response_model=RunState)
async def fork_run(run: TheRun, position: IfMatch, body: Fork) -> Response:
    """Start a new run from a moment of this one."""
    if body.at is None and body.from_task is None:
        raise InputError('say where to fork: "at" a position, or "from" a task.')
    return await _go_back(run, position, body)
