"""Copies what bodies print and log to the output of their attempts, under `logs: all`.

Standard output and `logging` belong to the whole process, so they are wrapped once, when the first
such attempt begins. Everything still goes where it went before.
"""

import logging
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from copy import copy
from typing import Any, TextIO

from .attempt_output import AttemptOutput, current_output

_FORMATTER = logging.Formatter("%(name)s: %(message)s")
_is_logging_wrapped = False


class _Tee:
    """Stands in for a text stream."""

    def __init__(self, stream: TextIO, level: str) -> None:
        self._stream = stream
        self._level = level

    def write(self, text: str) -> int:
        written = self._stream.write(text)
        if output := _capturing_output():
            output.write(self._level, text)
        return written

    def writelines(self, lines: Iterable[str]) -> None:
        for line in lines:
            self.write(line)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def begin_capture(output: AttemptOutput) -> None:
    """Make an attempt's output the current one, in the task that is about to call its body."""
    current_output.set(output)
    if output.logs != "all":
        return
    _wrap_logging()
    for name in ("stdout", "stderr"):  # Another library may have replaced them since last time.
        stream = getattr(sys, name)
        if stream is not None and not isinstance(stream, _Tee):
            setattr(sys, name, _Tee(stream, name))


@contextmanager
def not_captured() -> Iterator[None]:
    """Pass on what has been kept already, without keeping it again."""
    token = current_output.set(None)
    try:
        yield
    finally:
        current_output.reset(token)


def _capturing_output() -> AttemptOutput | None:
    output = current_output.get()
    return output if output and output.logs == "all" else None


def _wrap_logging() -> None:
    # A handler would miss the loggers that do not propagate. On the root logger it would also
    # turn off both `basicConfig` and the handler of last resort.
    global _is_logging_wrapped
    if _is_logging_wrapped:
        return
    _is_logging_wrapped = True
    call_handlers = logging.Logger.callHandlers

    def keep_and_call_handlers(logger: logging.Logger, record: logging.LogRecord) -> None:
        if output := _capturing_output():
            with suppress(Exception):  # The handlers report a record that cannot be formatted.
                output.log(record.levelname.lower(), _FORMATTER.format(copy(record)))
        with not_captured():
            call_handlers(logger, record)

    logging.Logger.callHandlers = keep_and_call_handlers  # type: ignore[method-assign, assignment]
