"""What a bulk action or a migration did."""

from collections.abc import Iterator

from ....application.bulk.workflow import BulkReport
from ....domain.definitions.plan import SHORT_DIGEST_LENGTH
from ....domain.wording import count, listing
from ....projections.migration import Migration
from ..output import Line, Styled
from .formatting import field_table

_PAST_TENSES = {
    "retry": "retried",
    "cancel": "cancelled",
    "pause": "paused",
    "resume": "resumed",
    "signal": "signalled",
    "migrate": "migrated",
    "erase": "erased",
}


def bulk_lines(report: BulkReport, is_dry_run: bool) -> Iterator[Line]:
    """Yield how many runs were acted on, and why the others were not."""
    done = _PAST_TENSES[report.action]
    changed = count(report.done - report.unchanged, "run")
    yield f"{changed} can be {done}." if is_dry_run else f"{changed} {done}."
    if report.unchanged:
        yield f"{report.unchanged:,} had been {done} in the same way already."
    if report.refused:
        yield Styled(f"{report.refused:,} refused:", "red")
        yield from (f"  {run[:8]}  {reason}" for run, reason in report.reasons.items())
    if report.refused > len(report.reasons):
        yield Styled(f"  and {report.refused - len(report.reasons):,} more", "dim")
    if report.still_held:
        yield f"Their parents, forks or retries still hold some data: {listing(report.still_held)}."


def migration_lines(migration: Migration) -> Iterator[Line]:
    """Yield where a run has moved to, and which tasks differ there."""
    target = f"definition {migration.definition[:SHORT_DIGEST_LENGTH]}"
    if migration.version:
        target = f"version {migration.version} ({target})"
    if migration.definition == migration.from_definition:
        yield f"Run {migration.run} already follows {target}."
        return
    yield f"Run {migration.run} {'can follow' if migration.dry_run else 'now follows'} {target}."
    changes = {"added": migration.added, "removed": migration.removed, "changed": migration.changed}
    yield from field_table((name, listing(tasks)) for name, tasks in changes.items() if tasks)
