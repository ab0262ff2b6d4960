"""Takes what one attempt says, from any thread and without waiting, and hands it on in batches."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from decimal import Decimal
from numbers import Integral, Real

from ...domain.errors import InputError
from ...domain.masks import Masks
from ...domain.values import Json, encode, escape_surrogates
from ...domain.wording import quote, shortened
from ...projections.output_buffer import PROGRESS, STREAM, Entry

Convert = Callable[[object, str], Json]
"""Returns a value as JSON, or raises an `InputError` that calls it by a name."""

current_output: "ContextVar[AttemptOutput | None]" = ContextVar("wakeline_output", default=None)
"""The output of the attempt whose body is running, in its task and in its thread."""

_BATCH_SECONDS = 0.03
_MAX_STREAM_BYTES = 16 * 1024 * 1024
_MAX_UNFINISHED_LINE = 64 * 1024
_MAX_MESSAGE_LENGTH = 500


class AttemptOutput:
    """Every attempt has one, so making it must cost next to nothing. It takes no lock."""

    __slots__ = (
        "_convert",
        "_deliver",
        "_entries",
        "_is_eager",
        "_is_scheduled",
        "_loop",
        "_masks",
        "_progress",
        "_stream_bytes",
        "_unfinished_lines",
        "logs",
    )

    def __init__(
        self,
        logs: str,
        convert: Convert,
        deliver: Callable[[list[Entry]], None],
        is_eager: bool = False,
    ) -> None:
        self.logs = logs
        """The task's `logs` setting."""
        self._convert = convert
        self._deliver: Callable[[list[Entry]], None] | None = deliver
        self._is_eager = is_eager
        """Whether a line is delivered at once, in its own thread, so that no crash can lose it."""
        self._loop = asyncio.get_running_loop()
        self._entries: deque[Entry] = deque()
        self._progress: Entry | None = None
        self._is_scheduled = False
        self._stream_bytes = 0
        self._unfinished_lines: dict[str, str] = {}
        self._masks = Masks()

    def mask(self, secret: str, replacement: str) -> None:
        """Keep a text out of all that is logged from now on."""
        self._masks.add(secret, replacement)

    def masked(self, text: str) -> str:
        """Return text without the secrets that the attempt has been given."""
        return self._masks.apply(escape_surrogates(text))

    def masked_value(self, value: Json) -> Json:
        """Do the same for the texts in a JSON value."""
        return self._masks.apply_to_value(value)

    def log(self, level: str, text: str) -> None:
        """Keep one or more whole lines."""
        if self.logs != "none":
            self.add((time.time(), level, self.masked(text)))

    def write(self, level: str, text: str) -> None:
        """Keep part of a stream of text. A line waits for its end, so that it can be masked."""
        lines, newline, rest = (self._unfinished_lines.pop(level, "") + text).rpartition("\n")
        if newline:
            self.log(level, lines.replace("\r\n", "\n").removesuffix("\r"))
        if len(rest) > _MAX_UNFINISHED_LINE:
            self.log(level, rest)
        elif rest:
            self._unfinished_lines[level] = rest

    def progress(self, done: object, total: object, message: object) -> None:
        """Keep how far the attempt has come, in place of what it said before."""
        numbers = [_as_number(done), None if total is None else _as_number(total)]
        if message is not None:
            message = shortened(self.masked(str(message)), _MAX_MESSAGE_LENGTH)
        self.add((time.time(), PROGRESS, [*numbers, message]))

    def stream(self, value: object) -> None:
        """Keep the next value of the attempt's stream, or raise `InputError`."""
        text = encode(self._masks.apply_to_value(self._convert(value, "the streamed value")))
        self._stream_bytes += len(text.encode()) + 1
        if self._stream_bytes > _MAX_STREAM_BYTES:
            raise InputError("an attempt may stream 16 MiB. Store more than that elsewhere.")
        self.add((time.time(), STREAM, text))

    def add(self, entry: Entry) -> None:
        """Keep an entry, which may have come from a child process."""
        if self._deliver is None:
            return
        is_progress = entry[1] == PROGRESS
        if is_progress:
            self._progress = entry
        else:
            self._entries.append(entry)
        if self._is_eager and not is_progress:
            self._flush()
        elif not self._is_scheduled:
            self._is_scheduled = True
            with suppress(RuntimeError):  # The loop has been closed.
                self._loop.call_soon_threadsafe(self._loop.call_later, _BATCH_SECONDS, self._flush)

    def close(self) -> None:
        """Deliver what is left. Whatever the body says after this is dropped."""
        for level in list(self._unfinished_lines):
            self.write(level, "\n")
        if self._is_scheduled:
            self._flush()
        self._deliver = None

    def _flush(self) -> None:
        self._is_scheduled = False
        entries = []
        with suppress(IndexError):
            for _ in range(len(self._entries)):
                entries.append(self._entries.popleft())
        if progress := self._progress:  # It is left in place, since a newer one may just have come.
            entries.append(progress)
        if entries and (deliver := self._deliver):
            deliver(entries)


def mask_in_logs(secret: str, replacement: str) -> None:
    """Keep a text out of the log of the attempt that is running here, if one is."""
    if output := current_output.get():
        output.mask(secret, replacement)


def _as_number(value: object) -> float:
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real | Decimal) and math.isfinite(value):
        return float(value)
    raise InputError(f"progress is counted in numbers, not in {quote(value)}.")
