"""What attempts say while they run: logs, progress and streams. None of it is an event.

A run's output is a set of text fields. Each attempt that has said anything has an `OutputIndex`,
which tells how many chunks of log and of stream it has. A chunk is written once.
"""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple

from ..domain.values import Json, decode, encode
from .record import JsonRecord
from .run_state import Progress

OMITTED = "omitted"
"""The level of the line that stands for the middle of a long log."""


@dataclass(frozen=True, slots=True)
class LogLine(JsonRecord):
    """One line of an attempt's log."""

    task: str
    attempt: int
    time: datetime
    level: str
    """A level such as `info`, or `stdout`, `stderr` or `omitted`."""
    text: str


@dataclass(frozen=True, slots=True)
class NewAttempt(JsonRecord):
    """Comes among a task's streamed values: what came before was of an attempt that is over."""

    attempt: int


class Streamed(NamedTuple):
    """A value of an attempt's stream. The first has the number 1."""

    attempt: int
    number: int
    value: Json


class AttemptKey(NamedTuple):
    """One attempt in a run, and the names of its fields."""

    task: str
    attempt: int

    @property
    def index_field(self) -> str:
        """Return the field of its `OutputIndex`."""
        return f"{self.task} {self.attempt}"

    def log_field(self, chunk: int) -> str:
        """Return the field of a JSON list of `[seconds since the epoch, level, text]`."""
        return f"{self.index_field} log {chunk}"

    def stream_field(self, chunk: int) -> str:
        """Return the field of a JSON list of values."""
        return f"{self.index_field} stream {chunk}"


@dataclass(slots=True)
class OutputIndex:
    """What an attempt has said. The log's chunks from `gap_start` up to `gap_end` are gone."""

    log_chunks: int = 0
    gap_start: int = 0
    gap_end: int = 0
    omitted_bytes: int = 0
    stream_chunks: int = 0
    progress: Progress | None = None

    @classmethod
    def parse(cls, text: str) -> "OutputIndex":
        """Read what `text` gave."""
        fields = decode(text)
        progress = fields.pop("progress")
        return cls(**fields, progress=Progress(**progress) if progress else None)

    @property
    def text(self) -> str:
        """Return the stored form."""
        fields = {name: getattr(self, name) for name in self.__slots__}
        return encode(fields | {"progress": self.progress and self.progress.to_json()})

    def log_chunks_from(self, first: int) -> list[int]:
        """Return the numbers of the chunks that are kept, from one on."""
        after_gap = range(max(first, self.gap_end), self.log_chunks)
        return [*range(first, self.gap_start), *after_gap]


def lines_in(key: AttemptKey, chunk: str) -> list[LogLine]:
    """Return the lines of a chunk of log."""
    lines = []
    for seconds, level, text in decode(chunk):
        time = datetime.fromtimestamp(seconds, UTC)
        lines += [LogLine(*key, time, level, line) for line in text.split("\n")]
    return lines


def omission_before(line: LogLine, omitted_bytes: int) -> LogLine:
    """Return the line that says how much is missing before another."""
    text = f"… {omitted_bytes:,} bytes were left out here. An attempt keeps 1 MiB of its log."
    return LogLine(line.task, line.attempt, line.time, OMITTED, text)
