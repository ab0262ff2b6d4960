"""Calls Python functions, and turns whatever they raise into the failure of one attempt."""

import asyncio
import inspect
import traceback
from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from typing import Any

from ...application.code.bodies import AttemptError
from ...application.code.context import Context
from ...domain.errors import InputError, TaskError
from ...domain.failures import BAD_RESULT, Error
from ...domain.runs.results import Result
from ...domain.values import Json, JsonObject, as_json, escape_surrogates
from ...domain.wording import shortened
from ..threads import in_thread
from .arguments import Arguments, Signature

OUTCOME_PARAMETERS = ("result", "error", "task", "run_id", "attempt")
_NOT_THE_USERS = ("wakeline.", "asyncio.")
_LONGEST_CODE, _LONGEST_MESSAGE, _LONGEST_TRACEBACK = 200, 4000, 16_000


class Function:
    """A user's function, with what was learnt by inspecting it once."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.signature = Signature(function)
        self.is_async = any(map(inspect.iscoroutinefunction, (function, type(function).__call__)))

    async def call(self, bind: Callable[[], Arguments]) -> Any:
        """Return what the function gives, or raise `AttemptError`."""
        call = partial(self.call_here, bind)
        value = call() if self.is_async else await settled(in_thread(call))
        return await settled(value) if inspect.isawaitable(value) else value

    def call_here(self, bind: Callable[[], Arguments]) -> Any:
        """Call the function in this thread, or raise `AttemptError`."""
        try:
            positional, named = bind()
            return self.function(*positional, **named)
        except AttemptError:
            raise
        except BaseException as error:  # A future cannot carry StopIteration out of a thread.
            raise failure_of(error) from None


async def settled(awaitable: Awaitable[Any]) -> Any:
    """Return what a user's awaitable gives, or raise `AttemptError`."""
    try:
        return await awaitable
    except AttemptError:
        raise
    except BaseException as error:
        if isinstance(error, asyncio.CancelledError) and _is_being_cancelled():
            raise
        raise failure_of(error) from None


def _is_being_cancelled() -> bool:
    task = asyncio.current_task()
    return bool(task and task.cancelling())


class FunctionBody:
    """The body of a `call` task."""

    def __init__(self, function: Function, fixed: JsonObject, args_from: Mapping[str, str]) -> None:
        self.function = function
        self._fixed = fixed
        self._args_from = args_from
        parameters = function.signature.parameters.values()
        self.reads_results = bool(args_from) or any(one.is_context for one in parameters)

    def arguments(self, context: Context) -> Arguments:
        """Return what the function is called with."""
        return self.function.signature.bind(context, self._fixed, self._args_from)

    async def __call__(self, context: Context, max_payload: int) -> Json:
        """Return the function's result as JSON."""
        return as_result(await self.function.call(partial(self.arguments, context)), max_payload)


class FunctionCallback:
    """An `on_success` or `on_failure` function."""

    def __init__(self, function: Function) -> None:
        self._function = function

    async def __call__(self, context: Context, outcome: Result[Any]) -> None:
        """Call the function with whichever facts of the attempt it names."""
        facts = (outcome.value, outcome.error, context.task, context.run_id, context.attempt)
        given = dict(zip(OUTCOME_PARAMETERS, facts, strict=True))
        await self._function.call(partial(self._function.signature.bind, context, {}, {}, given))


def as_result(value: object, max_payload: int) -> Json:
    """Return a body's value as JSON, or fail the attempt."""
    try:
        return as_json(value, max_payload)
    except InputError as error:
        message = _cut(f"the result cannot be stored: {error}.", _LONGEST_MESSAGE)
        raise AttemptError(Error(BAD_RESULT, message)) from None


def failure_of(error: BaseException) -> AttemptError:
    """Describe an exception, in text that is bounded and can be stored."""
    code, message = type(error).__name__, _text(error)
    if isinstance(error, TaskError) and hasattr(error, "code"):
        code, message = _text(error.code), _text(error.message)
    frames = error.__traceback__
    while frames and frames.tb_frame.f_globals.get("__name__", "").startswith(_NOT_THE_USERS):
        frames = frames.tb_next
    trace = "".join(traceback.format_exception(type(error), error, frames))
    classes = [kind.__name__ for kind in type(error).__mro__ if kind is not object]
    described = Error(
        _cut(code, _LONGEST_CODE), _cut(message, _LONGEST_MESSAGE), _cut(trace, _LONGEST_TRACEBACK)
    )
    return AttemptError(described, tuple(classes))


def _text(value: object) -> str:
    try:
        return str.__str__(str(value))
    except Exception:
        return f"(a {type(value).__name__} that cannot be printed)"


def _cut(text: str, most: int) -> str:
    return escape_surrogates(shortened(text, most))
