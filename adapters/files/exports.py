"""Exports on disk, plain or compressed."""

import gzip
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from ...application.audit.importing import ImportedStream
from ...domain.errors import HistoryError, InputError, NotFoundError
from ...domain.events import StoredEvent, parse_hash
from ...domain.runs.state import FoldedRun
from ...domain.wording import listing
from ...projections.audit.exports import ExportReader
from ...projections.audit.verification import StreamVerifier, Verification, failed
from ...projections.history import History
from .json_text import JsonError, parse_json
from .text import open_file, read_lines

_LONGEST_LINE = 600 * 1024 * 1024  # Above the largest string that Redis stores.
_LONGEST_OPENING = 1024 * 1024
_GZIP = b"\x1f\x8b"
_RUN = re.compile(r"last|[0-9a-f]{1,24}", re.IGNORECASE)


def export_named(reference: str) -> tuple[Path, str] | None:
    """Return the file and the run that `FILE[:RUN]` names, or None if it names a stored run."""
    if _RUN.fullmatch(reference.strip()):
        return None
    file, _, run = reference.rpartition(":")
    if not _RUN.fullmatch(run) or os.path.exists(reference):
        file, run = reference, ""
    return (Path(file), run.lower()) if os.path.exists(file) or re.search(r"[./\\]", file) else None


class ExportFile:
    """An export, read from its start for each question. Only one run is in memory at a time."""

    def __init__(self, path: Path, audit_key: bytes | None, name: str | None = None) -> None:
        self._path = path
        self._key = audit_key
        self._name = name or str(path)
        self.is_keyed = False
        """Whether its chain is an HMAC, as far as it has been read."""

    @property
    def is_unchecked(self) -> bool:
        """Tell whether it was read without the key that its hashes need."""
        return self.is_keyed and not self._key

    def verify(self, pick: str = "", head: str | None = None) -> Iterator[Verification]:
        """Yield the verdict on each run, up to the first fault. One must end in any `head`."""
        reader, wanted = ExportReader(self._key), None if head is None else parse_hash(head)
        suspect, runs, roots = None, 0, 0
        try:
            for found in self._read(reader):
                if isinstance(found, StreamVerifier) and found.state.id.startswith(pick):
                    wanted, runs = None if found.state.head == wanted else wanted, runs + 1
                    roots += not (
                        isinstance(found.state, FoldedRun) and found.state.run.created.parent
                    )
                    if wanted and runs == 1:  # It may take the blame if no other has that head.
                        suspect = found
                    else:
                        yield found.passed()
        except HistoryError as error:
            yield failed(reader.audit.state.id if reader.audit else None, error)
            return
        if suspect:
            yield suspect.passed(wanted if roots <= 1 else None)
            if wanted and roots > 1:
                cause = "its run is missing, was cut off or rewritten, or has gone on"
                problem = f"nothing in {self._name} ends in the given hash: {cause}."
                yield Verification(None, False, 0, None, problem)
        elif not runs and (pick or head):
            raise NotFoundError(f"{self._name} holds no run {pick or 'at all'}.")

    def require_whole(self) -> None:
        """Raise at the first fault in the file."""
        for _ in self._read(ExportReader(self._key)):
            pass

    def arrivals(self, vouches: bool = True) -> Iterator[ImportedStream]:
        """Yield each run, once it has proved whole."""
        events: list[StoredEvent] = []
        for found in self._read(ExportReader(self._key, vouches)):
            if isinstance(found, StreamVerifier):
                yield found.state, events
                events = []
            else:
                events.append(found)

    def _runs(self) -> Iterator[tuple[FoldedRun, list[StoredEvent]]]:
        arrivals = self.arrivals(vouches=False)
        return ((state, events) for state, events in arrivals if isinstance(state, FoldedRun))

    def family(self, run: str) -> Iterator[History]:
        """Yield a run and its descendants."""
        wanted, given = {run}, set[str]()
        while wanted:
            parents, wanted = wanted, set()
            for state, events in self._runs():
                parent = (state.run.created.parent or {}).get("run")
                if state.id not in given and (state.id in parents or parent in given):
                    given.add(state.id)
                    wanted.add(state.id)
                    yield History(state.id, state.plan, events)

    def history(self, pick: str) -> History:
        """Return the run that begins with `pick`, the `last`, or the only one that is no child."""
        found: History | None = None
        roots: dict[str, str | None] = {}
        for state, events in self._runs():
            parent = (state.run.created.parent or {}).get("run")
            if pick in ("", "last") or state.id.startswith(pick):
                roots[state.id] = parent
                # A child is created after its parent, so the oldest run is never one.
                older = not found or events[0].time < found.events[0].time
                if not found or (not parent and not older if pick == "last" else older):
                    found = History(state.id, state.plan, events)
        if found is None:
            cure = '. Items, sources and reactors can be read after a "wakeline import"'
            raise NotFoundError(f"{self._name} holds no run{f' {pick}' if pick else cure}.")
        choices = [run for run, parent in roots.items() if pick or parent not in roots]
        if len(choices) > 1 and pick != "last":
            raise InputError(
                f"{self._name} holds several runs: {listing(choices, 4)}. "
                f"Pick one: {self._name}:{choices[0][:8]}"
            )
        return found

    def _read(self, reader: ExportReader) -> Iterator[StoredEvent | StreamVerifier]:
        number = 0
        with ExitStack() as stack:
            file = stack.enter_context(open_file(self._path))
            stream = (
                stack.enter_context(gzip.GzipFile(fileobj=file))
                if file.peek(2)[:2] == _GZIP
                else file
            )
            lines = read_lines(stream, self._name, _LONGEST_LINE, _LONGEST_OPENING)
            while True:
                try:
                    number, line = next(lines, (number, ""))
                except (EOFError, gzip.BadGzipFile, zlib.error):
                    where = f"{self._name}:{number + 1}"
                    raise HistoryError(
                        f"{where}: the compressed file is cut short or damaged."
                    ) from None
                try:
                    if not line:
                        self.is_keyed = reader.keyed
                        return reader.finish()
                    if found := not line.isspace() and _take(reader, line):
                        yield found
                except (HistoryError, InputError) as error:
                    error.args = (f"{self._name}:{max(number, 1)}: {error}",)
                    raise


def _take(reader: ExportReader, line: str) -> StoredEvent | StreamVerifier | None:
    try:
        value = parse_json(line.lstrip("\ufeff"))
    except JsonError as error:
        cause = (
            "the line is not JSON"
            if line.endswith("\n")
            else "the export is cut short in this line"
        )
        if reader.audit:
            raise reader.audit.fault(f"{cause} ({error})") from None
        if reader.is_export:
            raise HistoryError(f"{cause} ({error}).") from None
        value = None
    return reader.take(value)
