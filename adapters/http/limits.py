"""The routes of limits."""

from fastapi import APIRouter, Response
from pydantic import BaseModel, ConfigDict, Field, StrictInt

from ...application.queries.limits import LimitState
from .dependencies import Actor, CommandsDep, QueriesDep
from .responses import json_response, list_response

router = APIRouter(prefix="/api/v1/limits", tags=["limits"])


class LimitList(BaseModel):
    """All limits."""

    items: list[LimitState]


class Override(BaseModel):
    """The bounds that are to hold in place of the declared ones: one, or both."""

    model_config = ConfigDict(extra="forbid")

    concurrency: StrictInt | None = None
    rate: str | None = Field(None, examples=["10/s"])


@router.get("", response_model=LimitList)
async def list_limits(queries: QueriesDep) -> Response:
    """List the limits as they are in force, with their holders and waiters."""
    return list_response(await queries.limits.all())


@router.put("/{name}", response_model=LimitState)
async def set_limit(
    commands: CommandsDep, queries: QueriesDep, actor: Actor, name: str, body: Override
) -> Response:
    """Override a limit, until it is reset."""
    await commands.limits.set(name, actor, concurrency=body.concurrency, rate=body.rate)
    return json_response(await queries.limits.named(name))


@router.delete("/{name}", status_code=204)
async def reset_limit(commands: CommandsDep, actor: Actor, name: str) -> Response:
    """Let a limit's declared bounds hold again."""
    await commands.limits.reset(name, actor)
    return Response(status_code=204)
