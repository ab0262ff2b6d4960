"""The route that acts on many runs."""

from typing import Annotated, Any, Literal

from fastapi import APIRouter, Response
from pydantic import BaseModel, ConfigDict, Field, StrictBool

from ...application.bulk.requests import BulkRequest
from ...domain.ids import RUN_ID
from ...projections.run_state import RunSummary
from .dependencies import Actor, ContextDep, IdempotencyKey
from .filters import Filters
from .responses import json_response

router = APIRouter(prefix="/api/v1/bulk", tags=["runs"])

Action = Literal["retry", "cancel", "pause", "resume", "signal", "migrate", "erase"]
_WholeId = Annotated[str, Field(pattern=f"^{RUN_ID.pattern}$")]


class BulkOptions(BaseModel):
    """Each action takes the options of its own route. `to` is a registered workflow."""

    model_config = ConfigDict(extra="forbid")

    dry_run: StrictBool = Field(default=False, description="Only say which runs it would be for.")
    runs: list[_WholeId] | None = Field(
        default=None, max_length=1000, description="Only these runs."
    )
    rate: str | None = Field(default=None, examples=["50/s"])
    set: dict[str, Any] | None = None
    to: str | None = None
    again: StrictBool = False
    force: StrictBool = False
    retry: StrictBool = False
    signal: str | None = None
    payload: Any = None
    reason: str | None = None


class BulkStart(BaseModel):
    """The run that carries the action out, and the runs that it is for."""

    id: str | None = Field(description="Null after a dry run, or if no run matches.")
    runs: int
    examples: list[RunSummary]


@router.post(
    "/{action}",
    status_code=202,
    response_model=BulkStart,
    responses={200: {"model": BulkStart, "description": "Nothing was started."}},
)
async def act_on_runs(
    context: ContextDep,
    actor: Actor,
    action: Action,
    filters: Filters,
    signal_key: IdempotencyKey,
    body: BulkOptions | None = None,
) -> Response:
    """Start a run that acts once on each run that passes the filters now.

    For a signal, the `Idempotency-Key` is the signal's key.
    """
    body = body or BulkOptions()
    options = {name: value for name, value in body if name not in ("dry_run", "runs", "rate")}
    if action == "signal":
        options["signal_key"] = signal_key
    request = BulkRequest(action, options, body.rate)
    wanted = await context.queries.selections.parse(filters)
    prepared = await context.commands.bulk.prepare(request, wanted, body.runs)
    reply = {"runs": len(prepared.runs), "examples": [run.to_json() for run in prepared.examples]}
    if body.dry_run or not prepared.runs:
        return json_response({"id": None} | reply)
    run = await context.commands.bulk.start(prepared, actor)
    context.work_on_bulk(run.id)
    return json_response({"id": run.id} | reply, 202, {"Location": f"/api/v1/runs/{run.id}"})
