"""Backups in files. A backup is a sequence of JSON objects, each with a `kind`.

| `kind` | Holds |
|---|---|
| `header` | the namespace's `settings`, and whether it had a `database` |
| `records` | the `values` of some records, with their `name` and `partition` |
| `stream` | a page of the `events` of a `stream`, and a run's `checkpoints` |
| `ended` | the same for a run that the database saw end, with its `ending` and feed `entry` |
| `erased` | an `erasure`, with the run's `ending`, `status` and `marker` |
| `removed` | the `endings` of runs that are gone |
| `feed` | some `entries` of a `partition`'s feed |
| `output` | some `fields` of the logs, progress and streams of the run `stream` |
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Literal, Protocol

from ...domain.values import JsonObject

LineKind = Literal["header", "records", "stream", "ended", "erased", "removed", "feed", "output"]

WriteLine = Callable[[LineKind, JsonObject], None]


class Backup(Protocol):
    """One backup, which has been found whole."""

    def lines(self, kind: LineKind) -> Iterator[JsonObject]:
        """Yield the lines of one kind, in order."""


class BackupFiles(Protocol):
    """Writes and opens backups."""

    def create(self, path: Path) -> AbstractContextManager[WriteLine]:
        """Write a backup in a block. The file gets its name only once it is whole and on disk."""

    def open(self, path: Path) -> Backup:
        """Return a backup, or raise if the file is none, is damaged or is cut short."""
