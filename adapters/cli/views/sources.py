"""A list of sources."""

from collections.abc import Sequence

from ....projections.source_state import SourceState
from ..output import Cell, Line, Styled, table
from .formatting import format_short_time

_HEADING = ("SOURCE", "TYPE", "WORKFLOW", "STATE", "NEXT", "WAITING", "LAST RUN", "LAST ERROR")


def source_table(sources: Sequence[SourceState]) -> list[Line]:
    """Return a table of sources."""
    return table([_row(source) for source in sources], _HEADING)


def _row(source: SourceState) -> list[Cell]:
    return [
        source.name,
        source.type,
        source.workflow,
        "enabled" if source.enabled else Styled("disabled", "dim"),
        format_short_time(source.next_time) if source.next_time else "",
        str(source.waiting or ""),
        source.last_run[:8] if source.last_run else "",
        Styled(source.last_error or "", "red"),
    ]
