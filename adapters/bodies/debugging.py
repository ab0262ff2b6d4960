"""Calls one task's function here, as the run did, and records nothing."""

import asyncio
import inspect
import sys
from collections.abc import Coroutine, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import FrameType
from typing import Any

from ...application.code.bodies import AttemptError, WorkflowCode
from ...application.code.context import Context
from ...application.code.graphs import Invocation
from ...domain.errors import InputError, NotFoundError, TaskError
from ...domain.runs.state import FoldedRun
from ...domain.statuses import TaskStatus
from ...projections.task_detail import body_of, has_context
from .functions import FunctionBody


class DebugCall:
    """Today's function, with the arguments that the task had in its run."""

    def __init__(self, state: FoldedRun, name: str, code: WorkflowCode, pdb: bool) -> None:
        node, task = state.node(name), state.tasks[name]
        if not has_context(state, name):
            reason = "is pending" if task.status is TaskStatus.PENDING else "was cancelled"
            raise InputError(f'task "{name}" {reason}, and never had any arguments.')
        body = code.bodies.get(node.name)
        body = body.body if isinstance(body, Invocation) else body
        if not isinstance(body, FunctionBody):
            raise NotFoundError(
                f'task "{name}" of "{code.plan.name}" calls no Python function. '
                f'"wakeline show {state.id[:8]} --task {name}" prints its context.'
            )
        self._function, self._pdb = body.function.function, pdb
        context = Context(state, name, max(task.attempts, 1))
        try:
            signature, had = body.function.signature, body_of(state, name)
            self._arguments = signature.bind(context, had.get("with", {}), had.get("args_from", {}))
        except AttemptError as failure:
            raise TaskError(failure.error.code, failure.error.message) from None

    async def call(self) -> Any:
        """Return what the function returns, or raise what it raises."""
        with self._debugger():
            value = self._function(*self._arguments[0], **self._arguments[1])
            return await value if inspect.isawaitable(value) else value

    def call_here(self) -> Any:
        """Do the same in this thread, for a sync caller."""
        with self._debugger():
            value = self._function(*self._arguments[0], **self._arguments[1])
            return _await_here(value) if inspect.iscoroutine(value) else value

    @contextmanager
    def _debugger(self) -> Iterator[None]:
        if not self._pdb:
            yield
            return
        import pdb

        function = inspect.unwrap(getattr(self._function, "func", self._function))
        code = getattr(function, "__code__", None) or type(function).__call__.__code__

        def stop_at_first_line(frame: FrameType, event: str, argument: object) -> Any:
            if frame.f_code is not code:
                return None
            debugger = pdb.Pdb(nosigint=True)
            debugger.set_trace(frame)
            return debugger.trace_dispatch

        before = sys.gettrace()
        sys.settrace(stop_at_first_line)
        try:
            yield
        finally:
            sys.settrace(before)


def _await_here(coroutine: Coroutine[Any, Any, Any]) -> Any:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:  # As in a notebook: this thread's loop is taken.
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(asyncio.run, coroutine).result()
    return asyncio.run(coroutine)
