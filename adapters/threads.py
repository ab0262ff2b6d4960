"""An unbounded pool of daemon threads, for sync task bodies and other blocking calls.

A thread cannot be killed, so a body that hangs must neither starve other tasks nor keep a stopped
worker alive. anyio's `to_thread` can be given an unbounded limiter and can abandon a call, but it
has no way to ask for daemon threads, and the interpreter waits at exit for any other kind.
asyncio's executor is both bounded and joined at exit.
"""

import asyncio
import contextvars
import os
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, NoReturn, TypeVar

from ..application.background import BackgroundTasks
from .gevent_support import ThreadEvent, start_daemon_thread, unpatched

_T = TypeVar("_T")
_Job = tuple[Callable[[], Any], "asyncio.Future[Any]"]

_IDLE_TIMEOUT_SECONDS = 10.0

# The inbox of each idle thread. It needs no lock: `append`, `pop` and `remove` are atomic.
_idle_inboxes: list["SimpleQueue[_Job]"] = []
# The future of each call that is running. One that is cancelled belongs to an abandoned thread.
_running: set["asyncio.Future[Any]"] = set()
_abandoned_calls: set["Future[Any]"] = set()
_abandoned_in_children: dict[int, int] = {}
_calls_for_threads = BackgroundTasks()

if hasattr(os, "register_at_fork"):
    # A forked child inherits the list, but none of the threads.
    os.register_at_fork(after_in_child=_idle_inboxes.clear)
    os.register_at_fork(after_in_child=_running.clear)


def in_thread(function: Callable[[], _T]) -> "asyncio.Future[_T]":
    """Call a function in a thread, with the caller's context variables, and return a future.

    Cancelling the future does not stop the function. It only discards the result.
    """
    future: asyncio.Future[_T] = asyncio.get_running_loop().create_future()
    try:
        inbox = _idle_inboxes.pop()
    except IndexError:
        inbox = unpatched("queue", "SimpleQueue")()
        start_daemon_thread(partial(_run_jobs, inbox), "wakeline")
    call = partial(contextvars.copy_context().run, function)
    _running.add(future)
    inbox.put((call, future))
    return future


async def call_in_thread(function: Callable[[], _T]) -> _T:
    """Do the same for users' code, which may raise what a future cannot carry."""

    def outcome_of_call() -> Callable[[], _T]:
        try:
            value = function()
        except BaseException as error:
            return partial(_raise, error)
        return lambda: value

    return (await in_thread(outcome_of_call))()


def wait_for_loop(loop: asyncio.AbstractEventLoop, function: Callable[[], Awaitable[_T]]) -> _T:
    """Make an async call on the loop of another thread, and block until it has ended."""
    ended = ThreadEvent()
    outcome: list[Callable[[], _T]] = []

    async def call() -> None:
        try:
            value = await function()
            outcome.append(lambda: value)
        except BaseException as error:
            outcome.append(partial(_raise, error))
        finally:
            ended.set()

    loop.call_soon_threadsafe(lambda: _calls_for_threads.adopt(loop.create_task(call())))
    ended.wait()
    return outcome[0]()


def _raise(error: BaseException) -> NoReturn:
    raise error


def count_abandoned_threads() -> int:
    """Return how many threads, here and in child processes, still run a call that nobody awaits."""
    own = sum(future.cancelled() for future in _running.copy())
    return own + len(_abandoned_calls) + sum(_abandoned_in_children.copy().values())


def note_abandoned_call(call: "Future[Any]") -> None:
    """Count the thread of an executor's call as abandoned, until that call ends."""
    _abandoned_calls.add(call)
    call.add_done_callback(_abandoned_calls.discard)


def report_abandoned_threads(child_pid: int, threads: int) -> None:
    """Note how many abandoned threads a child process has."""
    if threads:
        _abandoned_in_children[child_pid] = threads
    else:
        _abandoned_in_children.pop(child_pid, None)


def _run_jobs(inbox: "SimpleQueue[_Job]") -> None:
    """Run the jobs in a thread's inbox, until the thread has been idle for a while."""
    while True:
        try:
            # No variable here holds the job, so an idle thread does not keep its result alive.
            _run_job(inbox.get(timeout=_IDLE_TIMEOUT_SECONDS), inbox)
        except Empty:
            try:
                _idle_inboxes.remove(inbox)
            except ValueError:
                continue  # A caller has just taken this inbox, and is about to put a job in it.
            return


def _run_job(job: _Job, inbox: "SimpleQueue[_Job]") -> None:
    call, future = job
    result = None
    error = None
    try:
        result = call()
    except Exception as raised:
        error = raised
    _running.discard(future)
    # Become idle before the caller wakes, so that its next call can reuse this thread.
    _idle_inboxes.append(inbox)
    with suppress(RuntimeError):  # The loop has been closed.
        future.get_loop().call_soon_threadsafe(_resolve_future, future, result, error)


def _resolve_future(future: "asyncio.Future[Any]", result: Any, error: Exception | None) -> None:
    if future.done():  # It was cancelled.
        return
    if error is None:
        future.set_result(result)
    else:
        future.set_exception(error)
