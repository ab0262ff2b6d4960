"""What a statement selected or changed."""

from collections.abc import Iterator, Sequence

from ....application.commands.items import Outcome
from ....domain.items.operations import text_of
from ....domain.items.schema import ITEM_FIELDS
from ....domain.values import JsonObject
from ....domain.wording import count
from ..output import Line, Styled, table
from .events import event_line

# All of an item's fields would not fit on a line, so these stand in for them.
_MAIN_FIELDS = ("id", "title", "status", "type", "priority", "points", "assignee", "tags", "due")
_MAX_CELL_LENGTH = 200
_ITEM_ID_WIDTH = len("ITEM-ABC123")


def row_table(rows: Sequence[JsonObject], fields: Sequence[str]) -> list[Line]:
    """Return a table of the selected rows."""
    if list(fields) == list(ITEM_FIELDS):
        fields = _MAIN_FIELDS
    cells = [[text_of(row[field])[:_MAX_CELL_LENGTH] for field in fields] for row in rows]
    return table(cells, fields)


def change_lines(outcome: Outcome, dry_run: bool) -> Iterator[Line]:
    """Yield which items were changed, and the denials. A dry run also lists every event."""
    if dry_run:
        for event in outcome.events:
            if event.type != "trigger.loaded":
                yield event_line(event, _ITEM_ID_WIDTH)
    verb = "Would change" if dry_run else "Changed"
    items = count(len(outcome.changed), "item")
    if outcome.changed:
        yield f"{verb} {items}: {' '.join(outcome.changed)}"
    else:
        yield f"{verb} {items}."
    for message in outcome.denied:
        yield [Styled("denied: ", "red"), message]
