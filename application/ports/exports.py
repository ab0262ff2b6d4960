"""Exports in files: reading them, and writing them to the archive."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Protocol

from ...domain.events import StoredEvent
from ...domain.stream import StreamState
from ...projections.audit.verification import Verification
from ...projections.history import History

ImportedStream = tuple[StreamState, list[StoredEvent]]
"""A verified stream from an export: its state, and the events that it was folded from."""


class Export(Protocol):
    """One export file."""

    @property
    def is_keyed(self) -> bool:
        """Return whether the hashes were made with an audit key. It is known after a read."""

    @property
    def is_unchecked(self) -> bool:
        """Return whether the file was read without the audit key that its hashes need."""

    def history(self, run: str, /) -> History:
        """Return the run with this id prefix, the `last` run, or with "" the only top-level one."""

    def family(self, run: str, /) -> Iterator[History]:
        """Yield a run and its descendants."""

    def verify(self, run: str = "", head: str | None = None, /) -> Iterator[Verification]:
        """Yield the verdict on each run with this id prefix, up to the first fault."""

    def check(self) -> None:
        """Raise at the first fault in the file."""

    def streams(self) -> Iterator[ImportedStream]:
        """Yield each stream, once it has been verified."""


class ArchiveStorage(Protocol):
    """Where archived runs are written."""

    def write(self, lines: Iterable[str], heads: dict[str, str]) -> str:
        """Write an export durably, check that it reads back with these heads, and name it."""


class ExportFiles(Protocol):
    """Opens exports and archives."""

    def open(self, path: Path, name: str | None = None) -> Export:
        """Return the export at a path. Messages call it by `name`, if that is given."""

    def locate(self, reference: str) -> tuple[Path, str] | None:
        """Return the path and the run in `FILE[:RUN]`, or None if that names a stored run."""

    def archive(self, folder: Path) -> ArchiveStorage:
        """Return the archive in a folder, or raise `InputError` if it cannot be used."""
