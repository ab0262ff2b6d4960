"""The routes of sources, of webhooks, and of the events that external agents report."""

import uuid
from typing import Literal

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, ConfigDict, Field

from ...application.commands.backfill import Backfilled
from ...application.commands.source_work import WebhookResult
from ...domain.events import Event
from ...domain.sources.definition import SourceDefinition
from ...projections.source_state import SourceState
from .dependencies import AccessDep, Actor, CommandsDep, QueriesDep
from .problems import problem_response
from .responses import json_response, list_response

router = APIRouter(tags=["sources"])


class SourceBody(SourceDefinition):
    """A source's definition."""

    # The domain's models are built on first use, but FastAPI needs this one's schema at once.
    model_config = ConfigDict(defer_build=False)


class NewSource(SourceBody):
    """A source's definition, with its name."""

    name: str


class SourceList(BaseModel):
    """All sources."""

    items: list[SourceState]


class SourceEvents(BaseModel):
    """A source's events, oldest first."""

    items: list[Event]


class Firing(BaseModel):
    """The piece of work that a source is given."""

    model_config = ConfigDict(extra="forbid")

    title: str | None = None
    body: str | None = None
    metadata: dict[str, str] | None = None


class Backfill(BaseModel):
    """The first and the last time to start runs for."""

    model_config = ConfigDict(extra="forbid")

    start: str = Field(alias="from", examples=["2030-01-01"])
    end: str = Field(alias="to", examples=["2030-01-08"])


class AgentEvent(BaseModel):
    """What has happened to an agent. A repeat with the same `id` starts nothing new."""

    model_config = ConfigDict(extra="forbid")

    event: Literal["session_start", "session_end", "context_clear"]
    id: str | None = Field(None, max_length=200)


@router.get("/api/v1/sources", response_model=SourceList)
async def list_sources(queries: QueriesDep) -> Response:
    """List the sources, with their next time, last run and last error."""
    return list_response(await queries.sources.all())


@router.post("/api/v1/sources", status_code=201, response_model=SourceState)
async def create_source(
    commands: CommandsDep, queries: QueriesDep, actor: Actor, body: NewSource
) -> Response:
    """Create a source."""
    definition = SourceDefinition(**body.model_dump(exclude={"name"}))
    await commands.sources.create(body.name, definition, actor)
    return json_response(await queries.sources.state(body.name), 201)


@router.get("/api/v1/sources/{name}", response_model=SourceState)
async def show_source(queries: QueriesDep, name: str) -> Response:
    """Return a source. A literal secret is never shown."""
    return json_response(await queries.sources.state(name))


@router.put("/api/v1/sources/{name}", response_model=SourceState)
async def change_source(
    commands: CommandsDep, queries: QueriesDep, actor: Actor, name: str, body: SourceBody
) -> Response:
    """Replace a source's definition. The change takes effect at once."""
    await commands.sources.update(name, SourceDefinition(**body.model_dump()), actor)
    return json_response(await queries.sources.state(name))


@router.delete("/api/v1/sources/{name}", status_code=204)
async def delete_source(commands: CommandsDep, actor: Actor, name: str) -> Response:
    """Delete a source."""
    await commands.sources.delete(name, actor)
    return Response(status_code=204)


@router.post("/api/v1/sources/{name}/enable", response_model=SourceState)
async def enable_source(
    commands: CommandsDep, queries: QueriesDep, actor: Actor, name: str
) -> Response:
    """Let a source look for work."""
    await commands.sources.set_enabled(name, enabled=True, actor=actor)
    return json_response(await queries.sources.state(name))


@router.post("/api/v1/sources/{name}/disable", response_model=SourceState)
async def disable_source(
    commands: CommandsDep, queries: QueriesDep, actor: Actor, name: str
) -> Response:
    """Stop a source from taking work."""
    await commands.sources.set_enabled(name, enabled=False, actor=actor)
    return json_response(await queries.sources.state(name))


@router.post("/api/v1/sources/{name}/backfill", status_code=202, response_model=Backfilled)
async def backfill_source(
    commands: CommandsDep, actor: Actor, name: str, body: Backfill
) -> Response:
    """Start a schedule's runs for times that have passed, each once."""
    return json_response(await commands.backfill.backfill(name, body.start, body.end, actor), 202)


@router.post("/api/v1/sources/{name}/fire", status_code=202, response_model=dict[str, str])
async def fire_source(
    commands: CommandsDep, actor: Actor, name: str, body: Firing | None = None
) -> Response:
    """Give a source of any type one piece of work, and return the `id` of its run."""
    work = body or Firing()
    run_id = await commands.source_work.fire(
        name, actor, title=work.title, body=work.body, metadata=work.metadata
    )
    return json_response({"id": run_id}, 202)


@router.get("/api/v1/sources/{name}/history", response_model=SourceEvents)
async def source_history(queries: QueriesDep, name: str) -> Response:
    """List a source's events."""
    return list_response(await queries.sources.history(name))


@router.post("/api/v1/agents/{agent}/events", status_code=202, response_class=Response)
async def report_agent_event(
    commands: CommandsDep, actor: Actor, agent: str, body: AgentEvent
) -> Response:
    """Report an external agent's event to the `agent_lifecycle` sources."""
    event_id = body.id or str(uuid.uuid4())
    await commands.source_work.report_agent_event(body.event, agent, event_id, actor)
    return Response(status_code=202)


@router.post(
    "/webhooks/{name}",
    status_code=202,
    response_class=Response,
    responses={200: {"description": "A ping, or an event that is not listed. It starts no run."}},
)
async def deliver(
    request: Request, commands: CommandsDep, access: AccessDep, actor: Actor, name: str
) -> Response:
    """Accept a webhook's delivery, and answer once it is stored. A signed one needs no token."""
    # This is the only route that the middleware lets a refused request reach.
    result = await commands.source_work.deliver_webhook(
        name, request.headers, await request.body(), actor, has_token=access.refusal is None
    )
    match result:
        case WebhookResult.ACCEPTED:
            return Response(status_code=202)
        case WebhookResult.IGNORED:
            return Response(status_code=200)
        case WebhookResult.NEEDS_TOKEN:
            assert access.refusal is not None
            return access.refusal
        case WebhookResult.NOT_A_WEBHOOK:
            return problem_response(400, f'the source "{name}" is no webhook.')
        case WebhookResult.BAD_SIGNATURE:
            detail = "X-Hub-Signature-256 is missing, or is not the HMAC of this body."
            return problem_response(401, detail)
        case WebhookResult.DISABLED:
            return problem_response(404, f'the source "{name}" is disabled.')
