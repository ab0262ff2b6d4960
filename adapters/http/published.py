"""The route that publishes an event."""

from typing import Annotated, Any

from fastapi import APIRouter, Body, Response

from .dependencies import Actor, CommandsDep, IdempotencyKey

router = APIRouter(prefix="/api/v1/published", tags=["events"])


@router.post("/{name}", status_code=202, response_class=Response)
async def publish(
    commands: CommandsDep,
    actor: Actor,
    name: str,
    key: IdempotencyKey,
    payload: Annotated[dict[str, Any] | None, Body()] = None,
) -> Response:
    """Publish an event, with the body as its payload. Answer once it is stored.

    For a day, one `Idempotency-Key` counts once.
    """
    await commands.publications.publish(name, payload, actor, key)
    return Response(status_code=202)
