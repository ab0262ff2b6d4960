"""The routes of reactors, their accumulators, and packages."""

from typing import Literal

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel

from ...application.packages.records import PackageState, states
from ...domain.errors import InputError
from ...projections.reactor_state import ReactorState
from .common import ANY_JSON, At, CallersEngine, body_of, reply

router = APIRouter(prefix="/api/v1", tags=["reactors"])


class ReactorList(BaseModel):
    """All reactors."""

    items: list[ReactorState]


class PackageList(BaseModel):
    """All packages."""

    items: list[PackageState]


@router.post(
    "/accumulators/{name}", status_code=202, response_class=Response, openapi_extra=ANY_JSON
)
async def emit(request: Request, engine: CallersEngine, name: str) -> Response:
    """Give the body, any JSON value, to the accumulators of a name, and answer once stored."""
    if not await request.body():
        raise InputError("the body is empty. Send the value, as JSON.")
    await engine.reactors.emit(name, await body_of(request))
    return Response(status_code=202)


@router.get("/reactors", response_model=ReactorList)
async def list_reactors(engine: CallersEngine) -> Response:
    """List the reactors."""
    return reply({"items": [state.to_json() for state in await engine.reactors.all()]})


@router.get("/reactors/{name}", response_model=ReactorState)
async def show_reactor(engine: CallersEngine, name: str, at: At = None) -> Response:
    """Return a reactor's values and its last firing, now or at any moment."""
    return reply(await engine.reactors.state(name, at))


@router.post("/reactors/{name}/{verb}", response_model=ReactorState)
async def steer_reactor(
    engine: CallersEngine, name: str, verb: Literal["pause", "resume", "fire", "remove"]
) -> Response:
    """Pause, resume, fire or remove a reactor."""
    return reply(await engine.reactors.steer(name, verb))


@router.get("/packages", response_model=PackageList)
async def list_packages(engine: CallersEngine) -> Response:
    """List the packages that workers have loaded or refused."""
    return reply({"items": [state.to_json() for state in await states(engine)]})
