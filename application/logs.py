"""The engine's logs. They go through structlog, and never to standard output."""

import sys
from contextlib import suppress
from typing import Any

from ..domain.wording import printable


def logger(**context: Any) -> Any:
    """Return a logger that follows the program's structlog set-up, if it has one."""
    import structlog  # It takes a tenth of a second, and most commands log nothing.

    if structlog.is_configured():
        return structlog.get_logger("wakeline", **context)
    processors: list[Any] = [
        structlog.contextvars.merge_contextvars,
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper("iso"),
        structlog.processors.format_exc_info,
    ]
    if sys.stderr.isatty():
        plain = structlog.dev.plain_traceback
        renderer = structlog.dev.ConsoleRenderer(exception_formatter=plain, repr_native_str=True)
        processors += [_escape_event, renderer]
    else:
        processors.append(structlog.processors.JSONRenderer())
    return structlog.wrap_logger(
        _StandardError(),
        processors,
        wrapper_class=structlog.make_filtering_bound_logger("info"),
        **context,
    )


def silent_logger() -> Any:
    """Return a logger that drops all that it is given."""
    import structlog

    return structlog.wrap_logger(
        structlog.ReturnLogger(),
        [lambda *_: ""],
        wrapper_class=structlog.make_filtering_bound_logger("critical"),
    )


class _StandardError:
    """Where lines go by default. A log that cannot be written must not stop any work."""

    def msg(self, line: str) -> None:
        with suppress(OSError, ValueError):
            sys.stderr.write(f"{line}\n")
            sys.stderr.flush()

    debug = info = warning = error = critical = exception = msg


def _escape_event(_logger: Any, _method: str, entry: dict[str, Any]) -> dict[str, Any]:
    for key in entry.keys() & {"event", "exception"}:
        entry[key] = printable(str(entry[key]))
    return entry
