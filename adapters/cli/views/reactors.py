"""A list of reactors, and one reactor in detail."""

from collections.abc import Sequence

from ....domain.wording import quote
from ....projections.reactor_state import ReactorState
from ..output import Cell, Line, Styled, table
from .formatting import field_table

_HEADING = ("REACTOR", "STATUS", "FIRES ON", "POSITION", "FIRINGS", "BACKLOG", "LAST ERROR")


def reactor_table(reactors: Sequence[ReactorState]) -> list[Line]:
    """Return a table of reactors."""
    rows = [[*_summary(reactor).values(), _last_errors(reactor)] for reactor in reactors]
    return table(rows, _HEADING)


def reactor_detail_lines(reactor: ReactorState) -> list[Line]:
    """Return a reactor's summary, its values and batches, and its last firing."""
    fields = list(_summary(reactor).items())
    for name, value in reactor.values.items():
        fields.append((f"value {name}", quote(value, 200)))
    for name, batch in reactor.batches.items():
        fields.append((f"batch {name}", quote(batch, 200)))
    if firing := reactor.last:
        fields.append(("last firing", f"{firing['number']:,}, at position {firing['position']}"))
        for key in ("inputs", "outputs", "runs"):
            if firing[key]:
                fields.append((key, quote(firing[key], 400)))
        if firing["errors"]:
            fields.append(("errors", _last_errors(reactor)))
    return field_table(fields)


def _summary(reactor: ReactorState) -> dict[str, Cell]:
    definition = reactor.definition
    accumulators = ", ".join(definition["accumulators"])
    return {
        "reactor": reactor.name,
        "status": reactor.status,
        "fires on": f"{definition['when']} of {accumulators} ({definition['inputs']})",
        "position": f"{reactor.position:,}",
        "firings": f"{reactor.firings:,}",
        "backlog": f"{reactor.backlog:,}",
    }


def _last_errors(reactor: ReactorState) -> Styled:
    errors = reactor.last["errors"] if reactor.last else {}
    messages = [f"{graph}: {error['message'][:200]}" for graph, error in errors.items()]
    return Styled("; ".join(messages), "red")
