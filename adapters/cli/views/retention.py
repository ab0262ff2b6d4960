"""The results of `retain`, `backup`, `restore` and `erase`."""

from collections.abc import Iterator

from ....application.backups.backup import BackedUp
from ....application.backups.streams import Restored
from ....application.commands.erase import Erased
from ....application.history.retainer import Retained
from ....domain.wording import count, listing
from ..output import Line


def retained_lines(report: Retained) -> Iterator[Line]:
    """Yield what was copied, moved and deleted."""
    copied = count(report.copied, "event")
    yield f"Copied {copied}, and moved {count(report.moved, 'run')} out of Redis."
    if report.expired or report.freed_keys:
        yield f"Deleted {count(report.expired, 'run')} and {count(report.freed_keys, 'marker')}."
    if report.held_back:
        yield f"Nothing may leave Redis yet: {report.held_back}"


def backup_lines(report: BackedUp) -> Iterator[Line]:
    """Yield what a backup holds."""
    secrets = "with" if report.has_secrets else "without"
    contents = f"{count(report.runs, 'run')} and {count(report.events, 'event')}"
    yield f"Wrote {contents} to {report.file}, {secrets} secrets."


def restore_lines(report: Restored) -> Iterator[Line]:
    """Yield what was restored, and what waits to go on."""
    if report.runs or not report.resumed:
        yield f"Restored {count(report.runs, 'run')}, {report.unfinished:,} of them unfinished."
    subjects = [
        (len(report.active_runs), "run", "runs", "paused"),
        (len(report.sources), "source", "sources", "disabled"),
        (len(report.reactors), "reactor", "reactors", "paused"),
        (report.entities, "entity", "entities", "paused"),
    ]
    present = [(count(number, *nouns), state) for number, *nouns, state in subjects if number]
    if not report.resumed and present:
        stopped = listing(f"{number} {state}" for number, state in present)
        yield f'Nothing goes on by itself: {stopped}. "wakeline restore --resume" lets all go on.'
    elif present:
        yield f"Going on: {listing(number for number, _ in present)}."
    elif not report.runs and report.resumed:
        yield "Nothing was waiting to go on."


def erase_lines(report: Erased) -> Iterator[Line]:
    """Yield what was erased, and which runs still hold some of it."""
    yield f"Erased {count(len(report.runs), 'run')}." if report.runs else "It was erased before."
    if report.forks or report.parents:
        yield "These still hold some of that data:"
    yield from (
        f"  {run}  a fork or a successor, or a run that one of these started"
        for run in report.forks
    )
    yield from (f"  {run}  a parent" for run in report.parents)
