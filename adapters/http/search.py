"""The routes that find runs, count them, and say what they share and what they await."""

from collections import Counter
from typing import Annotated

from fastapi import APIRouter, Query, Response
from pydantic import BaseModel, Field

from ...domain.errors import InputError
from ...domain.statuses import RunStatus
from ...projections.run_state import RunSummary
from ...projections.search.durations import Percentiles
from ...projections.search.filter_options import without_blanks
from ...projections.search.findings import WhyAll
from ...projections.search.grouping import Group, Grouping
from ...projections.waiting import Waiting
from .dependencies import QueriesDep, StoredRun
from .filters import Cursor, Filters
from .responses import json_response, list_response

router = APIRouter(prefix="/api/v1", tags=["runs"])


class RunPage(BaseModel):
    """Runs, newest first. `counts` has each status, and heeds no filter but `workflow`."""

    items: list[RunSummary]
    next: str | None = Field(description="The cursor of the next page.")
    counts: dict[str, int]


class RunGroups(BaseModel):
    """How many runs each group has, the largest first. Periods are all there, in order."""

    items: list[Group]
    total: int = Field(description="How many groups there are.")


class RunCount(BaseModel):
    """How many runs pass the filters."""

    count: int


class WaitingPage(BaseModel):
    """Tasks that wait for a signal, the newest run first."""

    items: list[Waiting]
    next: str | None = None


class Durations(BaseModel):
    """For each workflow, a row of its runs and then one for each of its tasks."""

    items: list[Percentiles]


@router.get("/runs", response_model=RunPage | RunGroups | RunCount)
async def list_runs(
    queries: QueriesDep,
    filters: Filters,
    cursor: Cursor = "",
    limit: Annotated[int, Query(ge=1, le=1000)] = 50,
    count: Annotated[bool, Query(description="Give only their number.")] = False,
    group_by: Annotated[str | None, Query(description="A field, a tag or an input's key.")] = None,
) -> Response:
    """List runs, newest first; or count them, or group them."""
    if count and group_by is not None:
        raise InputError("count gives one number. Leave it out, or group_by.")
    wanted = await queries.selections.parse(without_blanks(filters))
    if count:
        return json_response({"count": await queries.selections.count(wanted)})
    if group_by is not None:
        groups = await queries.selections.groups(wanted, group_by)
        shown = groups if Grouping.by(group_by).period else groups[:limit]
        return json_response({"items": [group.to_json() for group in shown], "total": len(groups)})

    page = await queries.selections.page(wanted, cursor, limit)
    counts = Counter(dict.fromkeys(RunStatus, 0))
    for workflow in wanted.workflows or [None]:
        counts.update(await queries.search.counts(workflow))
    items = [run.to_json() for run in page.runs]
    return json_response({"items": items, "next": page.next_cursor, "counts": counts})


@router.get("/why", response_model=WhyAll)
async def why_all(queries: QueriesDep, filters: Filters) -> Response:
    """Say what the selected runs have in common, against the other runs of their workflows."""
    return json_response(await queries.selections.why(await queries.selections.parse(filters)))


@router.get("/waiting", response_model=WaitingPage)
async def list_waiting(
    queries: QueriesDep,
    filters: Filters,
    cursor: Cursor = "",
    limit: Annotated[int, Query(ge=1, le=200, description="How many runs to look at.")] = 50,
) -> Response:
    """List what awaits a signal, with its prompt, its schema and its deadline."""
    wanted = await queries.selections.parse(filters)
    waits, next_cursor = await queries.selections.waiting_page(wanted, cursor, limit)
    return json_response({"items": [wait.to_json() for wait in waits], "next": next_cursor})


@router.get("/runs/{id}/waiting", response_model=WaitingPage)
async def run_waiting(queries: QueriesDep, run: StoredRun) -> Response:
    """List the tasks of one run that wait for a signal."""
    return list_response(await queries.runs.waiting(run))


@router.get("/durations", response_model=Durations)
async def list_durations(queries: QueriesDep, filters: Filters) -> Response:
    """Give percentiles of each workflow's newest 1,000 completed runs, and of 50 runs' tasks."""
    wanted = await queries.selections.parse(filters)
    rows = []
    for name in wanted.workflows or [plan.name for plan in await queries.workflows.plans()]:
        rows += await queries.selections.durations(wanted, name)
    return list_response(rows)
