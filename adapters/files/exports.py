"""Reads export files, which may be compressed."""

import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...application.ports.exports import ImportedStream
from ...domain.errors import HistoryError, InputError, NotFoundError
from ...domain.events import StoredEvent, parse_hash
from ...domain.ids import split_keyed_reference
from ...domain.runs.state import FoldedRun
from ...domain.values import Json
from ...domain.wording import listing
from ...projections.audit.exports import ExportReader
from ...projections.audit.verification import StreamVerifier, Verification, failed_verification
from ...projections.history import History
from .json_text import JsonError, parse_json
from .text import open_file, read_lines

_MAX_LINE_LENGTH = 600 * 1024 * 1024  # More than the largest string that Redis stores.
# An export's header is short, so a large file of some other kind is refused without reading it all.
_MAX_FIRST_LINE_LENGTH = 1024 * 1024
_GZIP_MAGIC = b"\x1f\x8b"
_RUN_REFERENCE = re.compile(r"last|[0-9a-f]{1,24}", re.IGNORECASE)
_PATH_CHARACTER = re.compile(r"[./\\]")


def parse_export_reference(reference: str) -> tuple[Path, str] | None:
    """Split `FILE[:RUN]` into the file and the run. Return None if it refers to a stored run."""
    if _RUN_REFERENCE.fullmatch(reference.strip()):
        return None
    file, _, run = reference.rpartition(":")
    if not _RUN_REFERENCE.fullmatch(run) or os.path.exists(reference):
        # Any colon is part of the file's name.
        file = reference
        run = ""
    if os.path.exists(file) or (_PATH_CHARACTER.search(file) and not _is_keyed(reference)):
        return Path(file), run.lower()
    return None


def _is_keyed(reference: str) -> bool:
    """Tell `WORKFLOW/KEY` from the name of an export that is missing."""
    is_file_name = ".jsonl" in reference and os.path.isdir(os.path.dirname(reference))
    return split_keyed_reference(reference) is not None and not is_file_name


class ExportFile:
    """An export on disk. Each method reads it from the start, one run at a time."""

    def __init__(self, path: Path, audit_key: bytes | None, name: str | None = None) -> None:
        self._path = path
        self._audit_key = audit_key
        self._name = name or str(path)
        self.is_keyed = False
        """Whether its hashes were made with an audit key. This is known after one full read."""

    @property
    def is_unchecked(self) -> bool:
        """Return whether its hashes could not be checked, for lack of the audit key."""
        return self.is_keyed and not self._audit_key

    def verify(self, pick: str = "", head: str | None = None) -> Iterator[Verification]:
        """Verify each stream whose id starts with `pick`, and stop at the first fault.

        If a `head` hash is given, one of those streams must end in it.
        """
        reader = ExportReader(self._audit_key)
        unmatched_head = None if head is None else parse_hash(head)
        # If no stream ends in the head, the first one is to blame, so its result is held back.
        held_back = None
        streams = 0
        roots = 0
        try:
            for verifier in self._read(reader):
                if not isinstance(verifier, StreamVerifier):
                    continue
                state = verifier.state
                if not state.id.startswith(pick):
                    continue
                streams += 1
                if not (isinstance(state, FoldedRun) and _parent_of(state)):
                    roots += 1
                if state.head == unmatched_head:
                    unmatched_head = None
                if unmatched_head and streams == 1:
                    held_back = verifier
                else:
                    yield verifier.result()
        except HistoryError as error:
            yield failed_verification(reader.audit.state.id if reader.audit else None, error)
            return
        if held_back:
            yield from self._verify_head(held_back, unmatched_head, is_only_root=roots <= 1)
        elif not streams and (pick or head):
            raise NotFoundError(f"{self._name} holds no run {pick or 'at all'}.")

    def check(self) -> None:
        """Read the whole file, and raise at its first fault."""
        for _ in self._read(ExportReader(self._audit_key)):
            pass

    def streams(self) -> Iterator[ImportedStream]:
        """Yield each stream for importing, once it has been verified."""
        return self._streams(ExportReader(self._audit_key))

    def family(self, run: str) -> Iterator[History]:
        """Yield the histories of a run and of all its descendants."""
        yielded: set[str] = set()
        # A child can come before its parent in the file, so read until a pass finds nothing new.
        while True:
            count_before = len(yielded)
            for history, parent in self._runs():
                if history.run not in yielded and (history.run == run or parent in yielded):
                    yielded.add(history.run)
                    yield history
            if len(yielded) == count_before:
                return

    def history(self, pick: str) -> History:
        """Return the history of one run.

        `pick` is a prefix of the run's id, or `last` for the newest top-level run, or empty if the
        file has only one top-level run.
        """
        best: History | None = None
        parents: dict[str, str | None] = {}
        for history, parent in self._runs():
            if pick != "last" and not history.run.startswith(pick):
                continue
            parents[history.run] = parent
            if best is None or _is_better_pick(history, parent, best, pick):
                best = history
        if best is None:
            raise self._no_run_error(pick)
        if pick != "last":
            self._check_unambiguous(pick, parents)
        return best

    def _verify_head(
        self, first: StreamVerifier, unmatched_head: str | None, is_only_root: bool
    ) -> Iterator[Verification]:
        """Yield the result for the first stream, and the fault if no stream had the given head."""
        if is_only_root or not unmatched_head:
            yield first.result(unmatched_head)
            return
        # With several top-level runs, we cannot tell which one the hash was meant for.
        yield first.result()
        cause = "its run is missing, was cut off or rewritten, or has gone on"
        problem = f"nothing in {self._name} ends in the given hash: {cause}."
        yield Verification(None, False, 0, None, problem)

    def _no_run_error(self, pick: str) -> NotFoundError:
        if pick:
            return NotFoundError(f"{self._name} holds no run {pick}.")
        hint = 'Items, sources and reactors can be read after a "wakeline import".'
        return NotFoundError(f"{self._name} holds no run. {hint}")

    def _check_unambiguous(self, pick: str, parents: dict[str, str | None]) -> None:
        candidates = list(parents)
        if not pick:  # A child does not count if its parent is in the file.
            candidates = [run for run in candidates if parents[run] not in parents]
        if len(candidates) > 1:
            raise InputError(
                f"{self._name} holds several runs: {listing(candidates, 4)}. "
                f"Pick one: {self._name}:{candidates[0][:8]}"
            )

    def _runs(self) -> Iterator[tuple[History, str | None]]:
        """Yield each run's history and its parent's id. This works without the audit key."""
        for state, events in self._streams(ExportReader(self._audit_key, strict=False)):
            if isinstance(state, FoldedRun):
                yield History(state.id, state.first_plan, events), _parent_of(state)

    def _streams(self, reader: ExportReader) -> Iterator[ImportedStream]:
        events: list[StoredEvent] = []
        for item in self._read(reader):
            if isinstance(item, StreamVerifier):
                yield item.state, events
                events = []
            else:
                events.append(item)

    def _read(self, reader: ExportReader) -> Iterator[StoredEvent | StreamVerifier]:
        """Yield the events of each stream, and then the stream's verifier."""
        number = 1
        with _open_decompressed(self._path) as stream:
            for number, line in self._lines(stream):
                if line.isspace():
                    continue
                try:
                    item = reader.take(_parse_line(reader, line))
                except (HistoryError, InputError) as error:
                    self._add_location(error, number)
                    raise
                if item:
                    yield item
        self.is_keyed = reader.keyed
        try:
            reader.finish()
        except (HistoryError, InputError) as error:
            self._add_location(error, number)
            raise

    def _lines(self, stream: io.BufferedIOBase) -> Iterator[tuple[int, str]]:
        lines = read_lines(stream, self._name, _MAX_LINE_LENGTH, _MAX_FIRST_LINE_LENGTH)
        number = 0
        try:
            for number, line in lines:
                yield number, line
        except (EOFError, gzip.BadGzipFile, zlib.error):
            message = f"{self._name}:{number + 1}: the compressed file is cut short or damaged."
            raise HistoryError(message) from None

    def _add_location(self, error: Exception, line: int) -> None:
        error.args = (f"{self._name}:{line}: {error}",)


@contextmanager
def _open_decompressed(path: Path) -> Iterator[io.BufferedIOBase]:
    with open_file(path) as file:
        if file.peek(len(_GZIP_MAGIC)).startswith(_GZIP_MAGIC):
            with gzip.GzipFile(fileobj=file) as decompressed:
                yield decompressed
        else:
            yield file


def _parse_line(reader: ExportReader, line: str) -> Json:
    try:
        # Exports that were concatenated can have a byte order mark in the middle.
        return parse_json(line.lstrip("\ufeff"))
    except JsonError as error:
        if line.endswith("\n"):
            cause = "the line is not JSON"
        else:
            cause = "the export is cut short in this line"
        if reader.audit:
            raise reader.audit.damage_error(f"{cause} ({error})") from None
        if reader.is_export:
            raise HistoryError(f"{cause} ({error}).") from None
        return None  # This is the first line, and the reader will say that it is not an export.


def _parent_of(state: FoldedRun) -> str | None:
    parent = state.run.created.parent
    return parent.get("run") if parent else None


def _is_better_pick(history: History, parent: str | None, best: History, pick: str) -> bool:
    is_older = history.events[0].time < best.events[0].time
    if pick == "last":
        return not parent and not is_older
    # A child is created after its parent, so the oldest run is a top-level one.
    return is_older
