"""The routes of sources, of webhooks, and of what outside agents report."""

import uuid
from typing import Literal

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, ConfigDict, Field

from ...application.sources.registry import SourceState
from ...application.sources.starting import fire_now
from ...application.sources.strategies import Receiver
from ...domain.errors import NotFoundError
from ...domain.events import Event
from ...domain.sources.definition import SourceDefinition
from ...domain.sources.source import ENABLED
from .common import CallersEngine, reply
from .problems import problem

router = APIRouter(tags=["sources"])
_SOURCES = "/api/v1/sources"


class SourceBody(SourceDefinition):
    """A source."""

    model_config = ConfigDict(defer_build=False)


class NewSource(SourceBody):
    """A source, with its name."""

    name: str


class SourceList(BaseModel):
    """All sources."""

    items: list[SourceState]


class SourceEvents(BaseModel):
    """A source's events, oldest first."""

    items: list[Event]


class Firing(BaseModel):
    """A piece of work."""

    model_config = ConfigDict(extra="forbid")

    title: str | None = None
    body: str | None = None
    metadata: dict[str, str] | None = None


class AgentEvent(BaseModel):
    """What has happened to an agent. A repeat with the same `id` starts nothing new."""

    model_config = ConfigDict(extra="forbid")

    event: Literal["session_start", "session_end", "context_clear"]
    id: str | None = Field(None, max_length=200)


async def _state(engine: CallersEngine, name: str, status: int = 200) -> Response:
    return reply(engine.sources.state_of(await engine.sources.get(name)), status)


@router.get(_SOURCES, response_model=SourceList)
async def list_sources(engine: CallersEngine) -> Response:
    """List the sources, with their next time, last run and last error."""
    states = (engine.sources.state_of(one) for one in await engine.sources.all() if one.exists)
    return reply({"items": [state.to_json() for state in states]})


@router.post(_SOURCES, status_code=201, response_model=SourceState)
async def create_source(engine: CallersEngine, body: NewSource) -> Response:
    """Create a source."""
    definition = SourceDefinition(**body.model_dump(exclude={"name"}))
    await engine.sources.define(body.name, definition, is_new=True)
    return await _state(engine, body.name, 201)


@router.get(_SOURCES + "/{name}", response_model=SourceState)
async def show_source(engine: CallersEngine, name: str) -> Response:
    """Return a source. A literal secret is never shown."""
    return await _state(engine, name)


@router.put(_SOURCES + "/{name}", response_model=SourceState)
async def change_source(engine: CallersEngine, name: str, body: SourceBody) -> Response:
    """Replace a source's definition. It holds at once."""
    await engine.sources.define(name, SourceDefinition(**body.model_dump()), is_new=False)
    return await _state(engine, name)


@router.delete(_SOURCES + "/{name}", status_code=204)
async def delete_source(engine: CallersEngine, name: str) -> Response:
    """Delete a source."""
    await engine.sources.delete(name)
    return Response(status_code=204)


@router.post(_SOURCES + "/{name}/enable", response_model=SourceState)
async def enable_source(engine: CallersEngine, name: str) -> Response:
    """Let a source look for work."""
    await engine.sources.switch(name, True)
    return await _state(engine, name)


@router.post(_SOURCES + "/{name}/disable", response_model=SourceState)
async def disable_source(engine: CallersEngine, name: str) -> Response:
    """Stop a source from taking work."""
    await engine.sources.switch(name, False)
    return await _state(engine, name)


@router.post(_SOURCES + "/{name}/fire", status_code=202, response_model=dict[str, str])
async def fire_source(engine: CallersEngine, name: str, body: Firing | None = None) -> Response:
    """Give a source of any type one piece of work, and return the `id` of its run."""
    work = body or Firing()
    return reply(
        {"id": await fire_now(engine, name, work.title, work.body, work.metadata or {})}, 202
    )


@router.get(_SOURCES + "/{name}/history", response_model=SourceEvents)
async def source_history(engine: CallersEngine, name: str) -> Response:
    """List a source's events."""
    return reply({"items": [event.to_json() for event in await engine.sources.history(name)]})


@router.post("/api/v1/agents/{agent}/events", status_code=202, response_class=Response)
async def report_agent_event(engine: CallersEngine, agent: str, body: AgentEvent) -> Response:
    """Tell the `agent_lifecycle` sources of an outside agent."""
    await engine.sources.announce(
        {"event": body.event, "agent": agent, "id": body.id or str(uuid.uuid4())}
    )
    return Response(status_code=202)


@router.post("/webhooks/{name}", status_code=202, response_class=Response)
async def deliver(request: Request, engine: CallersEngine, name: str) -> Response:
    """Take a delivery, and answer once it is stored. Its signature stands in for a token."""
    refusal: Response | None = request.state.refusal
    try:
        source = await engine.sources.get(name)
    except NotFoundError:
        if refusal:
            return refusal
        raise
    is_known = source.definition.trigger["type"] in engine.source_kit.types()
    hook = engine.sources.build(source) if is_known else None
    if refusal and not (isinstance(hook, Receiver) and hook.is_signed):
        return refusal
    if not isinstance(hook, Receiver):
        return problem(400, f'the source "{name}" is no webhook.')
    body = await request.body()
    if (
        source.status == ENABLED
        and hook.is_signed
        and not await hook.is_genuine(request.headers, body)
    ):
        return problem(401, "X-Hub-Signature-256 is missing, or is not the HMAC of this body.")
    if source.status != ENABLED or not await engine.sources.offer(
        source, [hook.receive(request.headers, body)]
    ):
        return problem(404, f'the source "{name}" is disabled.')
    return Response(status_code=202)
