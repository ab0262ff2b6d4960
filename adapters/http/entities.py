"""The routes of entities. A key may have slashes, so each route ends in a word after it."""

from typing import Annotated, Any

from fastapi import APIRouter, Body, Query, Response
from pydantic import BaseModel

from ...domain.events import Event, decode_event
from ...projections.entity_state import EntityState, EntityType
from .dependencies import Actor, At, CommandsDep, IdempotencyKey, QueriesDep
from .responses import json_response, list_response

router = APIRouter(prefix="/api/v1/entities", tags=["entities"])

_MAX_PAGE_BYTES = 8 * 1024 * 1024

_Limit = Annotated[int, Query(ge=1, le=1000)]


class EntityTypeList(BaseModel):
    """All types of entity."""

    items: list[EntityType]


class EntityPage(BaseModel):
    """Some entities. `next` is the cursor of the page that follows."""

    items: list[EntityState]
    next: str | None


class EntityEventPage(BaseModel):
    """Some events. `next` is the cursor of the page that follows."""

    items: list[Event]
    next: int | None


class Reply(BaseModel):
    """What a command has returned."""

    reply: Any


@router.get("", response_model=EntityTypeList)
async def list_entity_types(queries: QueriesDep) -> Response:
    """List the types, with their statuses and commands."""
    return list_response(await queries.entities.types())


@router.get("/{type}", response_model=EntityPage)
async def list_entities(
    queries: QueriesDep,
    type: str,
    where: Annotated[list[str] | None, Query(description="FIELD=VALUE.")] = None,
    refused: bool = False,
    at: At = None,
    cursor: str = "",
    limit: _Limit = 50,
) -> Response:
    """List the entities of a type in the order of their keys, now or at a time."""
    await queries.entities.type(type)
    found = await queries.entities.find(
        type, where, refused=refused, at=at, after=cursor, limit=limit + 1
    )
    items = [entity.to_json() for entity in found[:limit]]
    return json_response({"items": items, "next": found[limit - 1].key if found[limit:] else None})


@router.get("/{type}/{key:path}/state", response_model=EntityState)
async def show_entity(queries: QueriesDep, type: str, key: str, at: At = None) -> Response:
    """Return an entity's state, now or at a position or a time."""
    return json_response(await queries.entities.state(type, key, at))


@router.get("/{type}/{key:path}/events", response_model=EntityEventPage)
async def list_entity_events(
    queries: QueriesDep,
    type: str,
    key: str,
    cursor: Annotated[int, Query(ge=0, lt=2**53, description="A position to go on after.")] = 0,
    limit: _Limit = 100,
) -> Response:
    """List an entity's events."""
    stream = (await queries.entities.state(type, key)).stream
    events, has_more = await queries.streams.slice(stream, cursor, limit, _MAX_PAGE_BYTES)
    items = [decode_event(stream, event).to_json() for event in events]
    return json_response({"items": items, "next": events[-1].position if has_more else None})


@router.post("/{type}/{key:path}/{command}", response_model=Reply)
async def command_entity(
    commands: CommandsDep,
    actor: Actor,
    type: str,
    key: str,
    command: str,
    request_id: IdempotencyKey,
    arguments: Annotated[dict[str, Any] | None, Body()] = None,
) -> Response:
    """Give an entity a command, with the body as its arguments. Answer once it is stored.

    For a day, a repeat with the same `Idempotency-Key` gives the first reply.
    """
    reply = await commands.entities.call_by_name(type, key, command, arguments, actor, request_id)
    return json_response({"reply": reply})
