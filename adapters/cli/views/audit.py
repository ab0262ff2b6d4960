"""The results of `import` and `verify`."""

from collections.abc import Iterator

from ....application.commands.imports import Imported
from ....domain.wording import count, listing
from ....projections.audit.verification import Verification
from ..output import Line, Styled

_MAX_RUNS_LISTED = 4


def import_lines(report: Imported) -> Iterator[Line]:
    """Yield how many histories were imported, and which runs were paused."""
    imported = count(report.imported, "history", "histories")
    yield f"Imported {imported}; {report.unchanged:,} already here."
    if report.paused:
        yield f"Unfinished, and so paused: {listing(report.paused, _MAX_RUNS_LISTED)}."
    if report.paused_entities:
        entities = count(report.paused_entities, "entity", "entities")
        yield f'The timers and effects of {entities} wait for "wakeline entities resume".'


def verification_lines(result: Verification) -> Iterator[Line]:
    """Yield a history's head hash, or what is wrong with the history."""
    if not result.ok:
        yield [Styled("✗ ", "red"), result.problem or ""]
        return
    parts = [result.note or result.removed]
    if result.run:
        events = count(result.position, "event") if result.position else None
        parts = [result.run, events, f"head {result.head}", *parts]
    yield [Styled("✓ ", "green"), "  ".join(filter(None, parts))]
