"""Events, one to a line. The columns have fixed widths, so each can be printed as it arrives."""

from ....domain.events import Event
from ....domain.failures import Error
from ....domain.times import format_time
from ....domain.values import JsonObject
from ....domain.wording import quote
from ..output import Cell, Styled
from .formatting import STATUS_MARKS, format_error

# These fields are long, or are of use only to the engine. `--json` prints them.
_HIDDEN_FIELDS = ("started", "classes", "definition", "triggers", "sealed")
_FEED_TASK_WIDTH = 16


def event_line(event: Event, task_width: int = 0) -> list[Cell]:
    """Return an event's position, time, type, task and data."""
    # An event such as `task.failed` takes the colour of the status that it names.
    _, _, status = event.type.partition(".")
    style = STATUS_MARKS[status].style if status in STATUS_MARKS else ""
    details = "  ".join(_details(event))
    return [
        f"{event.position:>4}  ",
        Styled(f"{format_time(event.time)}  ", "dim"),
        Styled(f"{event.type:<15} ", style),
        f"{event.task or '':<{task_width}}  {details}",
    ]


def feed_line(event: Event) -> list[Cell]:
    """Return an event's line, preceded by the start of its run's id."""
    return [Styled(f"{event.run[:8]} ", "dim"), *event_line(event, _FEED_TASK_WIDTH)]


def _details(event: Event) -> list[str]:
    details = []
    for key, value in event.data.items():
        if key == "error" and isinstance(value, dict):
            details.append(format_error(Error(**value)))
        elif key == "cause" and "trigger" in value:
            details.append(_format_trigger_cause(value))
        elif key not in _HIDDEN_FIELDS:
            details.append(f"{key}={quote(value, 60)}")
    if not event.type.startswith("task."):
        actor = " ".join(event.actor.split())
        details.append(f"by {actor}")
    return details


def _format_trigger_cause(cause: JsonObject) -> str:
    place = f"position {cause['position']}"
    if "run" in cause:
        place = f"{cause['run'][:8]} {place}"
    return f"trigger {quote(cause['trigger'])} at depth {cause['depth']}, after {place}"
