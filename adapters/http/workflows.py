"""The routes about registered workflows."""

import asyncio
from typing import Annotated, Any

from fastapi import APIRouter, Query, Response
from pydantic import BaseModel

from ...application.retrying import COMMAND_RETRY_SECONDS, retry_for
from ...application.what_ifs import what_if_last
from ...domain.errors import NotFoundError
from ...domain.statuses import RunStatus
from ...projections.diagram import mermaid
from ...projections.replay.what_if import WhatIfSummary
from .common import CallersEngine, reply

router = APIRouter(prefix="/api/v1", tags=["workflows"])


class WorkflowRow(BaseModel):
    """A registered workflow, with how many live workers serve it and its runs by status."""

    name: str
    description: str | None
    tasks: int
    workers: int
    runs: dict[str, int]


class WorkflowList(BaseModel):
    """All registered workflows."""

    items: list[WorkflowRow]


@router.get("/workflows", response_model=WorkflowList)
async def list_workflows(engine: CallersEngine) -> Response:
    """List the workflows that can be started by name."""
    store, statuses = engine.store, list(RunStatus)
    serving = [
        worker.workflows
        for worker in await retry_for(COMMAND_RETRY_SECONDS, store.leases.live)
        if not worker.run
    ]

    async def row(name: str) -> dict[str, Any] | None:
        try:
            plan = await engine.registered(name)
        except NotFoundError:  # Its package was unloaded since the names were read.
            return None
        counts = await store.index.count(name, statuses)
        return {
            "name": name,
            "description": plan.definition.description,
            "tasks": len(plan.nodes),
            "workers": sum(name in workflows for workflows in serving),
            "runs": dict(zip(statuses, counts, strict=True)),
        }

    rows = await asyncio.gather(*map(row, await store.catalog.names()))
    return reply({"items": [one for one in rows if one]})


@router.get("/workflows/{name}", response_model=dict[str, Any])
async def show_workflow(engine: CallersEngine, name: str) -> Response:
    """Return a registered definition, as a workflow file would hold it."""
    return reply((await engine.registered(name)).document)


@router.get("/workflows/{name}/diagram", response_model=dict[str, str])
async def workflow_diagram(engine: CallersEngine, name: str) -> Response:
    """Return a workflow's graph in Mermaid."""
    return reply({"mermaid": mermaid(await engine.registered(name))})


@router.get("/workflows/{name}/replay", response_model=WhatIfSummary)
async def replay_workflow(
    engine: CallersEngine, name: str, last: Annotated[int, Query(ge=1, le=1000)] = 100
) -> Response:
    """Try the registered definition on the workflow's last ended runs."""
    return reply(await what_if_last(engine, await engine.registered(name), last))
