"""Cuts an attempt's output into chunks, and knows which of them the store still lacks."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from ..domain.values import Json, encode
from .output import AttemptKey, OutputIndex
from .run_state import Progress

PROGRESS = "progress"
STREAM = "stream"

Entry = Sequence[Json]
"""The seconds since the epoch, a kind and a value. It is JSON, so that a child can send it.

The kind is `PROGRESS`, whose value is a list; `STREAM`, whose value is JSON text; or a log's level.
"""

_MAX_LOG_BYTES = 1024 * 1024
_CHUNK_BYTES = 16 * 1024
# A record is stored with its time and level, so one of a few letters counts for more.
_MIN_RECORD_BYTES = 24
_SAME_MOMENT_SECONDS = 0.01


class Changes(NamedTuple):
    """What brings the store up to date."""

    fields: dict[str, str]
    dropped: set[str]


class OutputBuffer:
    """It holds no more than the store would, however long that is away."""

    def __init__(self, key: AttemptKey) -> None:
        self._key = key
        self._index = OutputIndex()
        self._log_bytes = 0
        self._tail_sizes: deque[int] = deque()
        """The size of each chunk that is kept after the first half of the log's room."""
        self._unstored = Changes({}, set())

    def add(self, entries: Iterable[Entry]) -> None:
        """Take a batch."""
        records: list[Entry] = []
        values: list[str] = []
        for entry in entries:
            _, kind, value = entry
            if kind == PROGRESS:
                self._index.progress = Progress(*value)
            elif kind == STREAM:
                values.append(value)
            else:
                records.append(entry)
        for chunk, size in _log_chunks(records):
            self._add_log_chunk(encode(chunk), size)
        for texts in _stream_chunks(values):
            field = self._key.stream_field(self._index.stream_chunks)
            self._unstored.fields[field] = f"[{','.join(texts)}]"
            self._index.stream_chunks += 1
        self._unstored.fields[self._key.index_field] = self._index.text

    def changes(self) -> Changes:
        """Return what has not been stored. It has no fields if all has."""
        return Changes(dict(self._unstored.fields), set(self._unstored.dropped))

    def note_stored(self, changes: Changes) -> None:
        """Forget what `changes` returned, but for what has changed since."""
        for field, text in changes.fields.items():
            if self._unstored.fields.get(field) == text:
                del self._unstored.fields[field]
        self._unstored.dropped.difference_update(changes.dropped)
        if self._unstored.fields:
            self._unstored.fields[self._key.index_field] = self._index.text

    def _add_log_chunk(self, text: str, size: int) -> None:
        index = self._index
        self._unstored.fields[self._key.log_field(index.log_chunks)] = text
        index.log_chunks += 1
        self._log_bytes += size
        if not self._tail_sizes and self._log_bytes <= _MAX_LOG_BYTES / 2:
            index.gap_start = index.gap_end = index.log_chunks
            return
        self._tail_sizes.append(size)
        while self._log_bytes > _MAX_LOG_BYTES:
            omitted = self._tail_sizes.popleft()
            self._log_bytes -= omitted
            index.omitted_bytes += omitted
            field = self._key.log_field(index.gap_end)
            index.gap_end += 1
            self._unstored.fields.pop(field, None)
            self._unstored.dropped.add(field)  # It may be on its way to the store.


def _log_chunks(records: Iterable[Entry]) -> Iterator[tuple[list[list[Json]], int]]:
    """Yield chunks with their sizes. Lines of one level and moment share a record."""
    chunk: list[list[Json]] = []
    size = 0
    for seconds, level, text in records:
        for piece in _pieces(text):
            length = len(piece.encode()) + 1
            if chunk and chunk[-1][1] == level and seconds - chunk[-1][0] < _SAME_MOMENT_SECONDS:
                chunk[-1][2] += f"\n{piece}"
                size += length
            else:
                chunk.append([round(seconds, 6), level, piece])
                size += max(length, _MIN_RECORD_BYTES)
            if size >= _CHUNK_BYTES:
                yield chunk, size
                chunk, size = [], 0
    if chunk:
        yield chunk, size


def _pieces(text: str) -> Iterator[str]:
    """Cut long text between lines or, failing that, within one."""
    start = 0
    while len(text) - start > _CHUNK_BYTES:
        line_end = text.rfind("\n", start, start + _CHUNK_BYTES)
        end = start + _CHUNK_BYTES if line_end < 0 else line_end
        yield text[start:end]
        start = end + (line_end >= 0)
    yield text[start:]


def _stream_chunks(values: Iterable[str]) -> Iterator[list[str]]:
    chunk: list[str] = []
    size = 0
    for text in values:
        chunk.append(text)
        size += len(text)
        if size >= _CHUNK_BYTES:
            yield chunk
            chunk, size = [], 0
    if chunk:
        yield chunk
