"""Reads the past of items."""

from datetime import datetime
from typing import TYPE_CHECKING

from ...domain.errors import InputError, NotFoundError
from ...domain.events import Event, decode_event, is_after
from ...domain.items.schema import ITEM_ID, ITEMS
from ...domain.items.state import ItemsState
from ...domain.times import parse_moment
from ...domain.wording import quote

if TYPE_CHECKING:
    from ..engine import Engine


async def board_at(engine: "Engine", at: int | str | datetime) -> ItemsState:
    """Return all items as they stood at a position or a time."""
    moment, board = parse_moment(at), ItemsState()
    async for page in engine.reader.pages(ITEMS):
        board.apply(event for event in page if not is_after(event, moment))
        if is_after(page[-1], moment):
            break
    if isinstance(moment, int) and board.position != moment:
        raise InputError(
            f'the items have no position {moment}. "wakeline history items" lists them.'
        )
    return board


async def item_history(engine: "Engine", item: str) -> list[Event]:
    """Return an item's events, denials included, or raise `NotFoundError`."""
    await engine.open()
    name = str(item).strip().upper()
    pages = engine.reader.pages(ITEMS)
    found = (
        [one async for page in pages for one in page if one.task == name]
        if ITEM_ID.fullmatch(name)
        else []
    )
    if not found:
        raise no_such_item(item)
    return [decode_event(ITEMS, event) for event in found]


async def chain_of(engine: "Engine", event: Event) -> list[Event]:
    """Return the events that led to one through triggers, from the first cause on."""
    chain = [event]
    while (cause := chain[0].data.get("cause")) and "trigger" in cause and len(chain) < 20:
        stream, position = cause.get("run", ITEMS), cause["position"]
        [found] = await engine.store.events.read_ranges([(stream, position, position)])
        if not found:
            break
        chain.insert(0, decode_event(stream, found[0]))
    return chain[:-1]


def no_such_item(item: object) -> NotFoundError:
    """Return the error for an id that names no item."""
    return NotFoundError(f"there is no item {quote(item)}. \"wakeline exec 'select'\" lists them.")
