"""Calls a user's function as a durable one: async on a loop of its own, or sync in a thread."""

import asyncio
import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache, partial
from typing import Any

from ...application.code.bodies import AttemptError, Body
from ...application.code.context import Context
from ...application.code.resources import WorkerResources
from ...application.durable.calls import Restart, Unloaded
from ...application.durable.endings import Leaving
from ...application.durable.execution import Execution, current_execution
from ...application.logs import logger
from ...domain.failures import BAD_ARGUMENTS, PACKAGE_UNAVAILABLE, Error
from ...domain.values import Json
from ..bodies.functions import FunctionBody, UserFunction
from ..bodies.parameters import CallParameters
from .calling import in_workers_thread
from .context import DurableContext, SyncDurableContext
from .outcomes import step_behind
from .step_spec import find_step

_MISSING_STEP_SECONDS = 5.0

Around = Callable[[], AbstractContextManager[object]]


class DurableFunctions:
    """Implements `DurableCode`."""

    def __init__(self, resources: WorkerResources) -> None:
        self._resources = resources

    def in_execution(self, body: Body, execution: Execution, is_whole_run: bool) -> Body:
        """Return a body that calls this one's function as a durable function."""
        return partial(_call_body, body, execution, is_whole_run)

    def step_body(self, name: str, reference: str) -> Body:
        """Return the body of a step that has a queue."""
        step = find_step(name, reference)
        return step.body_for(self._resources) if step else partial(_give_back, reference)


def as_durable(
    function: UserFunction,
    context: Context,
    execution: Execution,
    is_whole_run: bool,
    around: Around = nullcontext,
) -> tuple[UserFunction, Context]:
    """Return a function that runs this one in an execution, and the context to call it with."""
    target = function.target
    parameters = partial(_parameters_of, context.workflow, function) if is_whole_run else None

    async def call_async(*args: Any, **kwargs: Any) -> Any:
        async def call() -> Any:
            with around():
                value = await target(*args, **kwargs)
            execution.unawaited.require_none()
            return value

        return await _outcome_of(execution, execution.begin_task(call()))

    def call_sync(*args: Any, **kwargs: Any) -> Any:
        with around():
            return _call_in_this_thread(execution, partial(target, *args, **kwargs))

    if function.is_async or inspect.iscoroutinefunction(inspect.unwrap(target)):
        return function.around(call_async), DurableContext(context, execution, parameters)
    return function.around(call_sync), SyncDurableContext(context, execution, parameters)


async def _call_body(
    body: Body, execution: Execution, is_whole_run: bool, context: Context, max_payload: int
) -> Json:
    if not isinstance(body, FunctionBody):
        message = "the task is durable, and this worker has no function of its own files for it."
        raise AttemptError(Error(PACKAGE_UNAVAILABLE, message))
    function, context = as_durable(body.function, context, execution, is_whole_run)
    try:
        return await body.call(function, context, max_payload)
    except AttemptError as failure:
        note_failure(execution, failure)
        failure.step = step_behind(failure.raised)
        raise


def note_failure(execution: Execution, failure: AttemptError) -> None:
    """Let a replay diverge if its function no longer takes the run's input."""
    if failure.error.code == BAD_ARGUMENTS:
        execution.end(failure)


async def _outcome_of(execution: Execution, ended: "asyncio.Future[asyncio.Task[Any]]") -> Any:
    try:
        root = await ended
    finally:
        execution.unload()
    return _as_caller_sees_it(execution, root.result)


def _call_in_this_thread(execution: Execution, function: Callable[[], Any]) -> Any:
    execution.loop.outer.call_soon_threadsafe(execution.begin_thread)
    token = current_execution.set(execution)

    def call() -> Any:
        raised = None
        try:
            return function()
        except BaseException as error:
            raised = error
            raise
        finally:
            current_execution.reset(token)
            in_workers_thread(execution, partial(execution.end, raised))

    return _as_caller_sees_it(execution, call)


def _as_caller_sees_it(execution: Execution, outcome: Callable[[], Any]) -> Any:
    """Return or raise what middleware and dependencies are to see, so that they commit or not.

    A restart is a success. Whatever else the engine has ended looks unloaded.
    """
    try:
        value = outcome()
    except BaseException as raised:
        if execution.ending in (Leaving.FINISHED, Leaving.UNWOUND):
            raise
        raised.__traceback__ = None  # Its frames refer to it, and would wait for the collector.
    else:
        if execution.ending is Leaving.FINISHED:
            return value
    if isinstance(execution.ending, Restart):
        return None
    raise Unloaded


@lru_cache(maxsize=256)
def _parameters_of(workflow: str, function: UserFunction) -> CallParameters:
    return CallParameters(workflow, function.target, verb="restart")


async def _give_back(reference: str, context: Context, max_payload: int) -> Json:
    logger().warning(
        "leaving a step to a worker that has imported it", run=context.run_id, step=reference
    )
    failure = AttemptError(Error(PACKAGE_UNAVAILABLE, "the worker lacks the step."))
    failure.requeue_after = _MISSING_STEP_SECONDS
    raise failure
