"""Calls users' Python functions, and turns whatever they raise into the failure of an attempt."""

import asyncio
import inspect
import sys
import traceback
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from functools import partial
from operator import attrgetter
from typing import Any, SupportsIndex

from ...application.code import middleware
from ...application.code.bodies import AttemptError, Body
from ...application.code.context import Context
from ...application.code.resources import current_resources
from ...application.durable.calls import Unloaded
from ...application.output.attempt_output import current_output
from ...domain.conversion import as_json
from ...domain.errors import InputError, TaskError
from ...domain.failures import BAD_RESULT, Error
from ...domain.runs.requeue import Requeue
from ...domain.runs.results import Result
from ...domain.values import Json, JsonObject, escape_surrogates
from ...domain.wording import shortened
from ..threads import in_thread, wait_for_loop
from ..values.secret_keys import seal_if_keyed
from .arguments import Arguments, Signature
from .factories import check_dependency
from .readers import Readers
from .surroundings import Surroundings

_INTERNAL_MODULE_PREFIXES = ("wakeline.", "asyncio.", "contextlib")
_MAX_CODE_LENGTH = 200
_MAX_MESSAGE_LENGTH = 4000
_MAX_TRACEBACK_LENGTH = 16_000


def _as_it_is(value: Any) -> Any:
    return value


class FunctionFacade:
    """The base of a callable that only passes its calls on to a function, as a job does."""

    __wrapped__: Callable[..., Any]


def importable_name(facade: FunctionFacade) -> str | None:
    """Return the name under which another process finds a facade in its module, if it does."""
    name: str = getattr(facade, "__qualname__", "")
    with suppress(AttributeError, KeyError):
        module = facade.__module__
        if module != "__main__" and attrgetter(name)(sys.modules[module]) is facade:
            return name
    return None


class UserFunction:
    """A user's function, inspected once.

    The calls take a `bind` function rather than arguments. Binding runs the user's validators, so
    it belongs in the same thread as the function, and its errors must fail only the attempt.
    """

    def __init__(self, target: Callable[..., Any]) -> None:
        self._facade = target if isinstance(target, FunctionFacade) else None
        self.target = self._facade.__wrapped__ if self._facade else target
        self.signature = Signature(self.target)
        self.is_async = _is_async(self.target)
        for dependency in self.signature.dependencies.values():
            check_dependency(dependency)

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        # The function's name in its module stands for the facade, so only that can be looked up.
        return (UserFunction, (self._facade,)) if self._facade else super().__reduce_ex__(protocol)

    def around(self, wrapper: Callable[..., Any]) -> "UserFunction":
        """Return a function that has this one's parameters, and calls `wrapper` in its place."""
        wrapped = UserFunction.__new__(UserFunction)
        vars(wrapped).update(vars(self), target=wrapper, is_async=_is_async(wrapper))
        return wrapped

    async def call_in_context(
        self,
        context: Context,
        bind: Callable[[Mapping[str, Any]], Arguments],
        finish: Callable[[Any], Any] = _as_it_is,
        *,
        is_attempt: bool,
    ) -> Any:
        """Do what `call` does, inside the middleware. `bind` is given the dependencies."""
        dependencies = self.signature.dependencies
        if not (dependencies or (is_attempt and middleware.installed)):
            return await self.call(partial(bind, {}), finish)
        resources = current_resources.get()
        assert resources
        loop = asyncio.get_running_loop()
        surroundings = Surroundings(context, dependencies, resources, loop, is_attempt)

        # The result is converted inside, so that one which cannot be stored rolls back too.
        async def call_async() -> Any:
            async with surroundings.opened_async() as values:
                args, kwargs = bind(values)
                return finish(await self.target(*args, **kwargs))

        def call_sync() -> Any:
            with surroundings.opened() as values:
                args, kwargs = bind(values)
                value = self.target(*args, **kwargs)
                if inspect.isawaitable(value):
                    value = wait_for_loop(loop, lambda: value)
                if is_abandoned:  # The attempt has failed, so its transaction must not commit.
                    raise asyncio.CancelledError
                return finish(value)

        if self.is_async:
            return await await_user_code(call_async())
        is_abandoned = False
        try:
            return await await_user_code(in_thread(partial(_call_user_code, call_sync)))
        finally:
            is_abandoned = True

    async def call(
        self, bind: Callable[[], Arguments], finish: Callable[[Any], Any] = _as_it_is
    ) -> Any:
        """Return what `finish` makes of the function's value, or raise `AttemptError`.

        A sync function runs in a thread, and `finish` with it, since that may run validators too.
        """
        if self.is_async:
            awaitable = self.call_directly(bind)
        else:
            awaitable, result = await await_user_code(
                in_thread(partial(self._call_sync, bind, finish))
            )
            if awaitable is None:
                return result
        return finish(await await_user_code(awaitable))

    def _call_sync(
        self, bind: Callable[[], Arguments], finish: Callable[[Any], Any]
    ) -> tuple[Awaitable[Any] | None, Any]:
        value = self.call_directly(bind)
        # A sync function can return an awaitable too, for example a lambda around an async one.
        return (value, None) if inspect.isawaitable(value) else (None, finish(value))

    def call_directly(self, bind: Callable[[], Arguments]) -> Any:
        """Call the function in the current thread. Raise `AttemptError` if it fails."""

        def call() -> Any:
            args, kwargs = bind()
            return self.target(*args, **kwargs)

        return _call_user_code(call)


class FunctionBody:
    """The body of a `call` task."""

    def __init__(
        self,
        task: str,
        function: UserFunction,
        with_: JsonObject,
        args_from: Mapping[str, str],
        readers: Readers | None,
    ) -> None:
        self.function = function
        self.with_ = with_
        self._task = task
        self._args_from = args_from
        self._readers = readers
        parameters = function.signature.parameters.values()
        takes_context = any(parameter.is_context for parameter in parameters)
        self.reads_results = takes_context or bool(args_from)
        """Whether the function can see the results of the task's dependencies."""

    async def __call__(self, context: Context, max_payload: int) -> Json:
        """Return the function's value as JSON."""
        return await self.call(self.function, context, max_payload)

    async def call(self, function: UserFunction, context: Context, max_payload: int) -> Json:
        """Do the same with a function that stands `around` the body's own."""
        signature = function.signature
        bind = partial(signature.bind, context, self.with_, self._args_from)
        try:
            return await function.call_in_context(
                context, bind, partial(self._as_result, max_payload), is_attempt=True
            )
        except AttemptError as failure:
            raise signature.explain_failed_call(failure, context) from None

    def _as_result(self, max_payload: int, value: object) -> Json:
        result = as_result(value, max_payload)
        if self._readers:
            self._readers.check(self._task, value, result, self.function.signature.returns)
        return result


class FunctionCallback:
    """An `on_success` or `on_failure` function."""

    def __init__(self, function: UserFunction) -> None:
        self._function = function

    async def __call__(self, context: Context, outcome: Result[Any]) -> None:
        """Call the function with the details of the attempt that its parameters ask for."""
        details = {
            "result": outcome.value,
            "error": outcome.error,
            "task": context.task,
            "run_id": context.run_id,
            "attempt": context.attempt,
        }
        signature = self._function.signature

        def bind(dependencies: Mapping[str, Any]) -> Arguments:
            return signature.bind(context, {}, {}, overrides={**details, **dependencies})

        await self._function.call_in_context(context, bind, is_attempt=False)


class WrappedBody:
    """A body that is no function, such as a command, inside the middleware."""

    def __init__(self, body: Body) -> None:
        self._body = body

    async def __call__(self, context: Context, max_payload: int) -> Json:
        """Return the body's result."""
        if not middleware.installed:
            return await self._body(context, max_payload)

        async def call() -> Json:
            async with middleware.around_attempt(context):
                return await self._body(context, max_payload)

        return await await_user_code(call())


def _call_user_code(call: Callable[[], Any]) -> Any:
    try:
        return call()
    except AttemptError:
        raise
    except BaseException as error:
        # Convert the error here, because a future cannot carry StopIteration out of a thread.
        raise failure_of(error) from None


async def await_user_code(awaitable: Awaitable[Any]) -> Any:
    """Return the value of a user's awaitable, or raise `AttemptError`."""
    try:
        return await awaitable
    except AttemptError:
        raise
    except BaseException as error:
        # A CancelledError is an ordinary failure unless this task is really being cancelled.
        if isinstance(error, asyncio.CancelledError) and _is_being_cancelled():
            raise
        raise failure_of(error) from None


def as_result(value: object, max_payload: int) -> Json:
    """Convert a body's value to JSON, or raise `AttemptError`."""
    try:
        return as_json(value, max_payload, seal_if_keyed)
    except InputError as error:
        message = _storable(f"the result cannot be stored: {error}.", _MAX_MESSAGE_LENGTH)
        raise AttemptError(Error(BAD_RESULT, message)) from None


def failure_of(error: BaseException) -> AttemptError:
    """Describe an exception as the failure of an attempt, in text that can be stored."""
    if isinstance(error, Unloaded):  # It is never stored, and a traceback is slow to format.
        return AttemptError(Error(type(error).__name__, ""))
    # A subclass of TaskError has no code if its constructor does not call the base class's.
    if isinstance(error, TaskError) and hasattr(error, "code"):
        code = _safe_str(error.code)
        message = _safe_str(error.message)
    else:
        code = type(error).__name__
        message = _safe_str(error)
    trace = _user_traceback(error)
    if output := current_output.get():
        message, trace = output.masked(message), output.masked(trace)
    description = Error(
        _storable(code, _MAX_CODE_LENGTH),
        _storable(message, _MAX_MESSAGE_LENGTH),
        _storable(trace, _MAX_TRACEBACK_LENGTH),
    )
    classes = tuple(cls.__name__ for cls in type(error).__mro__ if cls is not object)
    failure = AttemptError(description, classes)
    failure.requeue_after = _requeue_delay(error)
    failure.raised = error
    return failure


def _requeue_delay(error: BaseException) -> float | None:
    """Return the wait that a `Requeue` asks for, even from inside a task group."""
    while isinstance(error, BaseExceptionGroup) and len(error.exceptions) == 1:
        error = error.exceptions[0]
    return error.after if isinstance(error, Requeue) else None


def _is_async(function: Callable[..., Any]) -> bool:
    if inspect.iscoroutinefunction(function):
        return True
    return inspect.iscoroutinefunction(type(function).__call__)


def _is_being_cancelled() -> bool:
    # anyio knows only about its own cancel scopes, and a body's task is also cancelled directly.
    task = asyncio.current_task()
    return task is not None and task.cancelling() > 0


def _user_traceback(error: BaseException) -> str:
    """Format an exception's traceback from the first frame of the user's code."""
    entry = error.__traceback__
    while entry:
        module = entry.tb_frame.f_globals.get("__name__", "")
        if not module.startswith(_INTERNAL_MODULE_PREFIXES):
            break
        entry = entry.tb_next
    return "".join(traceback.format_exception(type(error), error, entry))


def _safe_str(value: object) -> str:
    try:
        # `str()` may return a subclass of str. `str.__str__` makes a plain string of it.
        return str.__str__(str(value))
    except Exception:
        return f"(a {type(value).__name__} that cannot be printed)"


def _storable(text: str, max_length: int) -> str:
    return escape_surrogates(shortened(text, max_length))
