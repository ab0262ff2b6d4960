"""The event loop of one durable function, which runs inside the worker's own.

A replay decides races as the first execution did only if the function has done all that it can
with one outcome before it gets the next. A shared loop cannot say when that is so, or that a
function only waits. This one has just the function's callbacks, and runs them when it is asked to.
Timers, threads and I/O are left to the worker's loop.
"""

import asyncio
import contextvars
import sys
from collections import deque
from collections.abc import Callable, Coroutine
from contextlib import suppress
from functools import partial
from typing import Any

from .task_order import NumberedTask, given_to_as_completed

# A function that spins on `sleep(0)` never comes to rest, and must still get its outcomes.
_MAX_PASSES = 1000
_WORKERS_COROUTINES = (
    "getaddrinfo",
    "getnameinfo",
    "create_connection",
    "create_unix_connection",
    "create_datagram_endpoint",
    "start_tls",
    "sock_connect",
    "sock_recv",
    "sock_recv_into",
    "sock_sendall",
    "subprocess_exec",
    "subprocess_shell",
)
_WORKERS_METHODS = ("add_reader", "add_writer", "remove_reader", "remove_writer")


class _OwnFuture(asyncio.Future[Any]):
    """A future that was asked of the loop. A library that makes its own hands it to a thread."""


class FunctionLoop(asyncio.AbstractEventLoop):
    """`on_ready` is called in the worker's thread when there is something for `run_ready`."""

    def __init__(self, outer: asyncio.AbstractEventLoop, on_ready: Callable[[], None]) -> None:
        self.outer = outer
        self.tasks: dict[asyncio.Task[Any], None] = {}
        self.tasks_created = 0
        self.threads = 0
        """How many calls of `run_in_executor` have not ended."""
        self._owner: Callable[[], None] | None = on_ready
        self._ready: deque[asyncio.Handle] = deque()
        self._timers: dict[int, tuple[asyncio.TimerHandle, asyncio.TimerHandle]] = {}
        """By its `id`: each of the function's timers, with the worker's that will fire it."""
        self._created_early: dict[Any, asyncio.Task[Any]] = {}
        """By its coroutine: each task that `as_completed` has yet to ask for."""
        self._skipped_seconds = 0.0
        self._has_done_io = False
        self._is_running_callbacks = False

    @property
    def has_ready_callbacks(self) -> bool:
        """Return whether `run_ready` has anything to do."""
        return bool(self._ready)

    @property
    def has_timers(self) -> bool:
        """Return whether the function waits for a time of the event loop, which is not durable."""
        return bool(self._timers)

    def may_be_woken_from_outside(self) -> bool:
        """Return whether a task may be waiting for a socket or a thread that is not counted."""
        waiters = (getattr(task, "_fut_waiter", None) for task in self.tasks)
        return self._has_done_io or any(type(waiter) is asyncio.Future for waiter in waiters)

    def run_ready(self) -> None:
        """Run callbacks until none is left. No task of the worker's loop may be the caller."""
        ready = self._ready
        if not ready:
            return
        asyncio._set_running_loop(self)
        self._is_running_callbacks = True
        try:
            for _ in range(_MAX_PASSES):
                for _ in range(len(ready)):
                    handle = ready.popleft()
                    if not handle.cancelled():
                        with suppress(SystemExit):  # Its task has it as its exception.
                            handle._run()
                if not ready:
                    return
            self._on_ready()
        finally:
            self._is_running_callbacks = False
            asyncio._set_running_loop(self.outer)

    def detach(self) -> None:
        """From now on, run callbacks unasked, and report no error that nobody has retrieved.

        The loop and its owner then form no cycle, and are freed without the garbage collector.
        """
        self._owner = None

    def skip_to_next_timer(self) -> None:
        """Put the clock forward, and fire the earliest timer."""
        timer, _ = min(self._timers.values(), key=lambda timers: timers[0].when())
        self._skipped_seconds += max(timer.when() - self.time(), 0)
        self._fire(timer)

    # What follows is asyncio's interface.

    def call_soon(  # type: ignore[override]
        self,
        callback: Callable[..., object],
        *args: Any,
        context: contextvars.Context | None = None,
    ) -> asyncio.Handle:
        """Add a callback to those that are ready."""
        handle = asyncio.Handle(callback, args, self, context)
        self._add_ready(handle)
        return handle

    def call_soon_threadsafe(  # type: ignore[override]
        self,
        callback: Callable[..., object],
        *args: Any,
        context: contextvars.Context | None = None,
    ) -> asyncio.Handle:
        """Do the same from any thread."""
        handle = asyncio.Handle(callback, args, self, context)
        self.outer.call_soon_threadsafe(self._add_ready, handle)
        return handle

    def call_later(  # type: ignore[override]
        self,
        delay: float,
        callback: Callable[..., object],
        *args: Any,
        context: contextvars.Context | None = None,
    ) -> asyncio.TimerHandle:
        """Set a timer."""
        return self.call_at(self.time() + delay, callback, *args, context=context)

    def call_at(  # type: ignore[override]
        self,
        when: float,
        callback: Callable[..., object],
        *args: Any,
        context: contextvars.Context | None = None,
    ) -> asyncio.TimerHandle:
        """Set a timer."""
        timer = asyncio.TimerHandle(when, callback, args, self, context)
        self._timers[id(timer)] = (
            timer,
            self.outer.call_later(when - self.time(), self._fire, timer),
        )
        return timer

    def time(self) -> float:
        """Return the worker's monotonic time, plus what a replay has skipped."""
        return self.outer.time() + self._skipped_seconds

    def create_future(self) -> "asyncio.Future[Any]":
        """Return a future of this loop."""
        return _OwnFuture(loop=self)

    def create_task(self, coro: Any, **options: Any) -> "asyncio.Task[Any]":
        """Return a task of this loop."""
        if not self._created_early:
            coroutines = given_to_as_completed(sys._getframe(1))
            self._created_early = {one: self._new_task(one) for one in coroutines}
        return self._created_early.pop(coro, None) or self._new_task(coro, **options)

    def run_in_executor(  # type: ignore[override]
        self, executor: Any, func: Callable[..., Any], *args: Any
    ) -> "asyncio.Future[Any]":
        """Call a function in a thread."""
        call = self.outer.run_in_executor(executor, func, *args)
        self.threads += 1
        call.add_done_callback(self._on_thread_end)
        return self._follow(call)

    def call_exception_handler(self, context: dict[str, Any]) -> None:
        """Report an error as the worker's loop does."""
        if self._owner:
            self.outer.call_exception_handler(context)

    def get_debug(self) -> bool:
        """Return False: asyncio's debug mode is not supported."""
        return False

    def get_task_factory(self) -> None:
        """Return None: there is no task factory."""

    def is_running(self) -> bool:
        """Return True: the loop lives as long as anything refers to it."""
        return True

    def is_closed(self) -> bool:
        """Return whether the worker's loop is closed."""
        return self.outer.is_closed()

    def _new_task(self, coroutine: Any, **options: Any) -> "asyncio.Task[Any]":
        self.tasks_created += 1
        task = NumberedTask(self.tasks_created, coroutine, loop=self, **options)
        self.tasks[task] = None
        task.add_done_callback(self.tasks.pop)
        return task

    def _timer_handle_cancelled(self, timer: asyncio.TimerHandle) -> None:
        if timers := self._timers.pop(id(timer), None):
            timers[1].cancel()

    def _fire(self, timer: asyncio.TimerHandle) -> None:
        self._timer_handle_cancelled(timer)
        self._add_ready(timer)

    def _add_ready(self, handle: asyncio.Handle) -> None:
        self._ready.append(handle)
        if not self._is_running_callbacks:
            self._on_ready()

    def _on_ready(self) -> None:
        if self._owner:
            self._owner()
        else:
            self.outer.call_soon(self.run_ready)

    def _on_thread_end(self, _: object) -> None:
        self.threads -= 1
        self._on_ready()

    def _follow(self, source: "asyncio.Future[Any]") -> "asyncio.Future[Any]":
        """Return a future of this loop that ends as one of the worker's loop does."""
        future = self.create_future()
        source.add_done_callback(partial(_copy_outcome, future))
        future.add_done_callback(lambda _: source.cancel())
        return future


def _copy_outcome(future: "asyncio.Future[Any]", source: "asyncio.Future[Any]") -> None:
    if source.cancelled():
        future.cancel()
    elif error := source.exception():
        if not future.done():
            future.set_exception(error)
    elif not future.done():
        future.set_result(source.result())


def _workers_coroutine(name: str) -> Callable[..., Coroutine[Any, Any, Any]]:
    async def call(loop: FunctionLoop, *args: Any, **kwargs: Any) -> Any:
        loop._has_done_io = True
        coroutine = getattr(loop.outer, name)(*args, **kwargs)
        return await loop._follow(loop.outer.create_task(coroutine))

    return call


def _workers_method(name: str) -> Callable[..., Any]:
    def call(loop: FunctionLoop, *args: Any) -> Any:
        loop._has_done_io = True
        return getattr(loop.outer, name)(*args)

    return call


for _name in _WORKERS_COROUTINES:
    setattr(FunctionLoop, _name, _workers_coroutine(_name))
for _name in _WORKERS_METHODS:
    setattr(FunctionLoop, _name, _workers_method(_name))
