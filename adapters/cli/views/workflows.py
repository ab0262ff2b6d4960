"""A list of definitions."""

from collections.abc import Sequence

from ....application.queries.definitions import DefinitionSummary
from ....domain.definitions.plan import SHORT_DIGEST_LENGTH
from ..output import Cell, Line, Styled, table
from .formatting import format_short_time

_HEADING = ("WORKFLOW", "VERSION", "DEFINITION", "WORKERS", "UNFINISHED", "REGISTERED", "NOTE")


def definition_table(definitions: Sequence[DefinitionSummary]) -> list[Line]:
    """Return a table of definitions."""
    return table([_row(definition) for definition in definitions], _HEADING)


def _row(summary: DefinitionSummary) -> list[Cell]:
    return [
        summary.name,
        summary.version or "",
        summary.definition[:SHORT_DIGEST_LENGTH],
        f"{summary.workers:,}",
        f"{summary.unfinished:,}",
        format_short_time(summary.first_registered) if summary.first_registered else "",
        _note(summary),
    ]


def _note(summary: DefinitionSummary) -> Cell:
    if summary.current:
        return Styled("current, paused", "yellow") if summary.paused else Styled("current", "green")
    if not summary.unfinished:
        return Styled("its code may go", "dim")
    if summary.pinned and not summary.workers:
        return Styled("pinned, and has no worker", "red")
    return "still has runs"
