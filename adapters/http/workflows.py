"""The routes of registered workflows."""

from typing import Annotated, Any

from fastapi import APIRouter, Query, Response
from pydantic import BaseModel

from ...projections.replay.what_if import WhatIfSummary
from .dependencies import Actor, CommandsDep, QueriesDep
from .filters import Filters
from .responses import json_response, list_response

router = APIRouter(prefix="/api/v1", tags=["workflows"])


class WorkflowRow(BaseModel):
    """A registered workflow, with how many live workers serve it, and its runs by status."""

    name: str
    description: str | None
    tasks: int
    workers: int
    runs: dict[str, int]
    paused: bool


class WorkflowList(BaseModel):
    """All registered workflows."""

    items: list[WorkflowRow]


@router.get("/workflows", response_model=WorkflowList)
async def list_workflows(queries: QueriesDep) -> Response:
    """List the workflows that can be started by name."""
    return list_response(await queries.workflows.all())


@router.get("/workflows/{name}", response_model=dict[str, Any])
async def show_workflow(queries: QueriesDep, name: str) -> Response:
    """Return a registered definition, in the form of a workflow file."""
    plan = await queries.workflows.plan(name)
    return json_response(plan.document)


@router.get("/workflows/{name}/diagram", response_model=dict[str, str])
async def workflow_diagram(queries: QueriesDep, name: str) -> Response:
    """Return a workflow's graph in Mermaid."""
    return json_response({"mermaid": await queries.workflows.diagram(name)})


@router.get("/workflows/{name}/replay", response_model=WhatIfSummary)
async def replay_workflow(
    queries: QueriesDep,
    name: str,
    filters: Filters,
    last: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> Response:
    """Try the registered definition on the workflow's last ended runs that pass the filters."""
    wanted = await queries.selections.parse(filters)
    return json_response(await queries.workflows.what_if(name, last, wanted))


@router.post("/workflows/{name}/pause", response_model=dict[str, Any])
async def pause_workflow(commands: CommandsDep, actor: Actor, name: str) -> Response:
    """Begin none of a workflow's tasks. Starts are accepted, and wait."""
    await commands.workflows.pause(name, actor)
    return json_response({"name": name, "paused": True})


@router.post("/workflows/{name}/resume", response_model=dict[str, Any])
async def resume_workflow(commands: CommandsDep, name: str) -> Response:
    """Let a paused workflow go on."""
    await commands.workflows.resume(name)
    return json_response({"name": name, "paused": False})
