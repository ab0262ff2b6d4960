"""`ctx.log`: a structlog logger whose lines are also kept with the attempt."""

import logging
import sys
import traceback
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from .attempt_output import AttemptOutput
from .capture import not_captured

_LEVELS = {name: name for name in ("debug", "info", "warning", "error", "critical")} | {
    "exception": "error",
    "fatal": "critical",
    "warn": "warning",
    "msg": "info",
    "log": "",  # Its first argument is the level.
}
_BINDING_METHODS = ("bind", "new", "unbind", "try_unbind")


class TaskLogger:
    """Passes every call on to the program's own logger, whichever class that has."""

    def __init__(self, logger: Any, output: AttemptOutput, bound: Mapping[str, Any]) -> None:
        self._logger = logger
        self._output = output
        self._bound = bound
        """What the body itself has bound."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        attribute = getattr(self._logger, name)
        if name in _LEVELS:
            return partial(self._log, name)
        if name.removeprefix("a") in _LEVELS:
            return partial(self._log_async, name)
        return partial(self._bind, name) if name in _BINDING_METHODS else attribute

    def _bind(self, method: str, /, *keys: str, **fields: Any) -> "TaskLogger":
        kept = {} if method == "new" else self._bound
        bound = {key: value for key, value in kept.items() if key not in keys} | fields
        return TaskLogger(getattr(self._logger, method)(*keys, **fields), self._output, bound)

    def _log(self, method: str, /, *arguments: Any, **fields: Any) -> Any:
        self._keep(method, arguments, fields)
        with not_captured():
            return self._pass_on(method, arguments, fields)

    async def _log_async(self, method: str, /, *arguments: Any, **fields: Any) -> Any:
        self._keep(method.removeprefix("a"), arguments, fields)
        with not_captured():
            return await self._pass_on(method, arguments, fields)

    def _pass_on(self, method: str, arguments: tuple[Any, ...], fields: dict[str, Any]) -> Any:
        has_text = len(arguments) > (1 if method in ("log", "alog") else 0)
        if has_text and "event" in fields:  # That is structlog's name for the text.
            fields["event_"] = fields.pop("event")
        return getattr(self._logger, method)(*arguments, **fields)

    def _keep(self, method: str, arguments: tuple[Any, ...], fields: Mapping[str, Any]) -> None:
        if self._output.logs == "none":
            return
        with suppress(Exception):  # A value that cannot be printed is the logger's to report.
            level = _LEVELS[method]
            if not level:
                level, arguments = logging.getLevelName(arguments[0]).lower(), arguments[1:]
            defaults = {"exc_info": method == "exception"}
            self._output.log(
                level, _as_text(arguments, defaults | dict(self._bound) | dict(fields))
            )


def _as_text(arguments: tuple[Any, ...], fields: dict[str, Any]) -> str:
    event, *values = arguments or [fields.pop("event", "")]
    raised = fields.pop("exc_info")
    parts = [str(event) % tuple(values) if values else str(event)]
    parts += [f"{key}={value!r}" for key, value in fields.items()]
    if raised is True:
        raised = sys.exception()
    elif isinstance(raised, tuple):
        raised = raised[1]
    text = " ".join(parts)
    if isinstance(raised, BaseException):
        text += "\n" + "".join(traceback.format_exception(raised)).rstrip()
    return text
