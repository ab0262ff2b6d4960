"""The routes of items."""

from typing import Annotated, Any

from fastapi import APIRouter, Body, Query, Response
from pydantic import BaseModel, ConfigDict, StrictBool, StrictInt

from ...application.items import history, statements
from ...application.items.statements import Outcome
from .common import At, CallersEngine, reply
from .problems import problem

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
    """Items in their natural order, and the statuses that they may have."""

    items: list[dict[str, Any]]
    next: str | None
    total: int
    statuses: list[str]


class ItemEvents(BaseModel):
    """An item's events. Each has the `chain` of events that led to it through triggers."""

    items: list[dict[str, Any]]


def _answer(outcome: Outcome, status: int = 200) -> Response:
    if outcome.denied:
        return problem(
            409, "; ".join(outcome.denied), changed=outcome.changed, denied=outcome.denied
        )
    return reply(outcome.to_json(), status)


@router.post("/exec", response_model=Outcome)
async def exec_statement(engine: CallersEngine, body: Exec) -> Response:
    """Run a statement. If anything is denied, the 409 lists what was `changed` and `denied`."""
    return _answer(
        await statements.execute(
            engine, body.statement, body.parameters or {}, body.at, body.dry_run
        )
    )


@router.get("", response_model=ItemPage)
async def list_items(
    engine: CallersEngine,
    where: Annotated[str | None, Query(description="A ruki condition.")] = None,
    at: At = None,
    cursor: Annotated[int, Query(ge=0)] = 0,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> Response:
    """List items."""
    rows = (
        await statements.execute(engine, f"select where {where}" if where else "select", {}, at)
    ).rows
    onward = str(cursor + limit) if rows[cursor + limit :] else None
    page = {"items": rows[cursor : cursor + limit], "next": onward, "total": len(rows)}
    return reply(page | {"statuses": (await engine.rulebook.current(fresh=False)).statuses})


@router.post("", status_code=201, response_model=Outcome)
async def create_item(engine: CallersEngine, fields: Fields) -> Response:
    """Create an item."""
    return _answer(await statements.change_one(engine, "create", None, fields), 201)


@router.get("/{item}", response_model=dict[str, Any])
async def show_item(engine: CallersEngine, item: str, at: At = None) -> Response:
    """Return an item, now or at any moment."""
    if rows := (await statements.execute(engine, "select where id = $id", {"id": item}, at)).rows:
        return reply(rows[0])
    raise history.no_such_item(item)


@router.patch("/{item}", response_model=Outcome)
async def update_item(engine: CallersEngine, item: str, fields: Fields) -> Response:
    """Set some fields of an item."""
    return _answer(await statements.change_one(engine, "update", item, fields))


@router.delete("/{item}", response_model=Outcome)
async def delete_item(engine: CallersEngine, item: str) -> Response:
    """Delete an item."""
    return _answer(await statements.change_one(engine, "delete", item, {}))


@router.get("/{item}/events", response_model=ItemEvents)
async def item_events(engine: CallersEngine, item: str) -> Response:
    """List an item's events, denials included."""
    listed = [
        event.to_json()
        | {"chain": [one.to_json() for one in await history.chain_of(engine, event)]}
        for event in await history.item_history(engine, item)
    ]
    return reply({"items": listed})
