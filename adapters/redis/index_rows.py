"""The stored forms of a run in the index."""

from datetime import datetime

from ...domain.ids import RUN_ID_LENGTH
from ...domain.statuses import RunStatus
from ...domain.times import format_time
from ...domain.values import decode, encode
from ...projections.run_state import RunSummary
from ...projections.updates import IndexEntry


def run_in_sort_key(key: str) -> str:
    """Return the id of the run that a sort key stands for."""
    return key[-RUN_ID_LENGTH:]


def encode_summary(summary: RunSummary) -> str:
    """Return a summary as a JSON list. The run's id is left out, since it names the row."""
    created = format_time(summary.created_at)
    ended = format_time(summary.ended_at) if summary.ended_at else None
    fields = (summary.workflow, summary.status, summary.key, summary.parent, created, ended)
    # A release that reads only format 1 expects six fields, and knows no tags.
    return encode((*fields, summary.tags) if summary.tags else fields)


def decode_summary(run: str, row: str) -> RunSummary:
    """Read a row that `encode_summary` made."""
    workflow, status, key, parent, created, ended, *tags = decode(row)
    created_at = datetime.fromisoformat(created)
    ended_at = datetime.fromisoformat(ended) if ended else None
    return RunSummary(run, workflow, RunStatus(status), key, parent, created_at, ended_at, *tags)


def moved_count_field(workflow: str, status: str) -> str:
    """Return the field under which the runs that have left Redis are counted."""
    return f"{status}:{workflow}"


def member_by_digest(entry: IndexEntry) -> str:
    """Return the member by which a keyed stream's index finds an event. Members sort as text."""
    return f"{entry.digest} {entry.time} {entry.position:015}"


def member_by_time(entry: IndexEntry) -> str:
    """Return the member by which that entry expires. `lua/steps.lua` reads it."""
    return f"~{entry.time} {member_by_digest(entry)}"


def parse_member(member: str) -> IndexEntry:
    """Parse what `member_by_digest` returned."""
    digest, time, position = member.split()
    return IndexEntry(digest, time, int(position))
