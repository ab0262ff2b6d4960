"""The routes of items."""

from typing import Annotated, Any

from fastapi import APIRouter, Body, Query, Response
from pydantic import BaseModel, ConfigDict, StrictBool, StrictInt

from ...application.commands.items import Outcome
from .access import read_only_refusal
from .dependencies import AccessDep, Actor, At, CommandsDep, QueriesDep
from .problems import problem_response
from .responses import json_response

router = APIRouter(prefix="/api/v1/items", tags=["items"])

Fields = Annotated[dict[str, Any], Body(examples=[{"title": "Fix the login", "priority": 1}])]


class Exec(BaseModel):
    """A ruki statement, and the values of its `$name` parameters."""

    model_config = ConfigDict(extra="forbid")

    statement: str
    parameters: dict[str, Any] | None = None
    at: StrictInt | str | None = None
    dry_run: StrictBool = False


class ItemPage(BaseModel):
    """Items in their default order, and the statuses that an item may have."""

    items: list[dict[str, Any]]
    next: str | None
    total: int
    statuses: list[str]


class ItemEvents(BaseModel):
    """An item's events. Each has the `chain` of events that led to it through triggers."""

    items: list[dict[str, Any]]


@router.post("/exec", response_model=Outcome)
async def exec_statement(
    commands: CommandsDep, queries: QueriesDep, access: AccessDep, actor: Actor, body: Exec
) -> Response:
    """Run a statement. If anything is denied, the 409 lists what was `changed` and `denied`.

    A token that may only read can run a plain `select`.
    """
    checked = await queries.items.check_without_pipe(body.statement, body.parameters or {})
    if access.token and not access.token.may_write and not checked.only_reads:
        return read_only_refusal(access.token)
    outcome = await commands.items.execute_checked(checked, actor, at=body.at, dry_run=body.dry_run)
    return _outcome_response(outcome)


@router.get("", response_model=ItemPage)
async def list_items(
    queries: QueriesDep,
    actor: Actor,
    where: Annotated[str | None, Query(description="A ruki condition.")] = None,
    at: At = None,
    cursor: Annotated[int, Query(ge=0)] = 0,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> Response:
    """List items."""
    rows = await queries.items.matching(where, actor, at)
    end = cursor + limit
    page = {
        "items": rows[cursor:end],
        "next": str(end) if end < len(rows) else None,
        "total": len(rows),
        "statuses": await queries.items.statuses(),
    }
    return json_response(page)


@router.post("", status_code=201, response_model=Outcome)
async def create_item(commands: CommandsDep, actor: Actor, fields: Fields) -> Response:
    """Create an item."""
    return _outcome_response(await commands.items.create(fields, actor), 201)


@router.get("/{item}", response_model=dict[str, Any])
async def show_item(queries: QueriesDep, actor: Actor, item: str, at: At = None) -> Response:
    """Return an item, now or at a position or a time."""
    return json_response(await queries.items.get(item, actor, at))


@router.patch("/{item}", response_model=Outcome)
async def update_item(commands: CommandsDep, actor: Actor, item: str, fields: Fields) -> Response:
    """Set some fields of an item."""
    return _outcome_response(await commands.items.update(item, fields, actor))


@router.delete("/{item}", response_model=Outcome)
async def delete_item(commands: CommandsDep, actor: Actor, item: str) -> Response:
    """Delete an item."""
    return _outcome_response(await commands.items.delete(item, actor))


@router.get("/{item}/events", response_model=ItemEvents)
async def item_events(queries: QueriesDep, item: str) -> Response:
    """List an item's events, denials included."""
    events = []
    for event in await queries.items.history(item):
        chain = [cause.to_json() for cause in await queries.items.causes(event)]
        events.append(event.to_json() | {"chain": chain})
    return json_response({"items": events})


def _outcome_response(outcome: Outcome, status: int = 200) -> Response:
    if outcome.denied:
        detail = "; ".join(outcome.denied)
        return problem_response(409, detail, changed=outcome.changed, denied=outcome.denied)
    return json_response(outcome.to_json(), status)
