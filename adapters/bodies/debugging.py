"""Calls a task's function in this process with the arguments of a past run, recording nothing."""

import asyncio
import inspect
import sys
from collections.abc import Callable, Coroutine, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from types import CodeType, FrameType
from typing import Any

from ...application.code.bodies import AttemptError
from ...application.code.context import Context
from ...application.code.resources import WorkerResources
from ...domain.errors import TaskError
from ...domain.runs.state import FoldedRun
from ...domain.secrets import MASK
from ...domain.values import JsonObject, encode
from ...projections.task_detail import body_of
from ..threads import call_in_thread
from .arguments import Arguments
from .functions import FunctionBody, UserFunction
from .surroundings import Surroundings


class DebugCall:
    """The current version of a task's function, with the arguments that it had in a run."""

    def __init__(self, state: FoldedRun, name: str, body: FunctionBody, pdb: bool) -> None:
        self.task = name
        self._function = body.function
        self._context = Context(state, name, max(state.tasks[name].attempts, 1))
        self._bind = partial(recorded_arguments, body_of(state, name), body, self._context)
        self._use_pdb = pdb

    async def call(self) -> Any:
        """Return what the function returns, or raise what it raises."""
        dependencies = self._function.signature.dependencies
        resources = WorkerResources()
        loop = asyncio.get_running_loop()
        surroundings = Surroundings(self._context, dependencies, resources, loop, is_attempt=False)

        def call_in_own_thread() -> Any:
            with surroundings.opened() as values:
                return self._call(values)

        try:
            if dependencies and not self._function.is_async:
                return await call_in_thread(call_in_own_thread)
            async with surroundings.opened_async() as values:
                args, kwargs = self._bind(values)
                with self._debugger():
                    value = self._function.target(*args, **kwargs)
                    return await value if inspect.isawaitable(value) else value
        finally:
            await resources.close()

    def call_here(self) -> Any:
        """Like `call`, but for a synchronous caller."""
        if self._function.signature.dependencies:
            return run_coroutine(self.call())
        return self._call({})

    def _call(self, dependencies: Mapping[str, Any]) -> Any:
        args, kwargs = self._bind(dependencies)
        with self._debugger():
            value = self._function.target(*args, **kwargs)
            return run_coroutine(value) if inspect.iscoroutine(value) else value

    def _debugger(self) -> AbstractContextManager[None]:
        return break_on_entry(self._function) if self._use_pdb else nullcontext()


def recorded_arguments(
    body: JsonObject, own: FunctionBody, context: Context, dependencies: Mapping[str, Any]
) -> Arguments:
    """Return the arguments that a task had, given the recorded form of its body."""
    # The secrets in `with` were never stored, so they come from today's file.
    with_ = {
        key: own.with_.get(key, value) if MASK in encode(value) else value
        for key, value in body.get("with", {}).items()
    }
    try:
        return own.function.signature.bind(context, with_, body.get("args_from", {}), dependencies)
    except AttemptError as failure:
        raise TaskError(failure.error.code, failure.error.message) from None


def _code_object(function: Callable[..., Any]) -> CodeType:
    """Return the user's code behind a function, a partial, a decorator or a callable object."""
    inner = inspect.unwrap(getattr(function, "func", function))
    code: CodeType = getattr(inner, "__code__", None) or type(inner).__call__.__code__
    return code


@contextmanager
def break_on_entry(function: UserFunction) -> Iterator[None]:
    """Start pdb at the first line of a function when it is called in this thread."""
    import pdb

    code = _code_object(function.target)

    def trace(frame: FrameType, event: str, argument: object) -> Any:
        if frame.f_code is not code:
            return None
        debugger = pdb.Pdb(nosigint=True)
        debugger.set_trace(frame)
        return debugger.trace_dispatch

    previous_trace = sys.gettrace()
    sys.settrace(trace)
    try:
        yield
    finally:
        sys.settrace(previous_trace)


def run_coroutine(coroutine: Coroutine[Any, Any, Any]) -> Any:
    """Run a coroutine to its end, from sync code."""
    # This uses asyncio because anyio can neither run a coroutine object nor detect a bare loop.
    if not _is_loop_running():
        return asyncio.run(coroutine)
    # This thread already runs a loop, as in a notebook, and cannot run a second one.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(asyncio.run, coroutine).result()


def _is_loop_running() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True
