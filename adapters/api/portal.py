"""Lets sync code call the services, which live on an event loop in another thread."""

import asyncio
import os
import threading
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine, Generator
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any, Generic, TypeVar

import anyio

from ...domain.errors import ClosedError, InputError
from ..gevent_support import ThreadEvent, real_lock, start_daemon_thread, unpatched
from ..loops import new_loop, run_to_end, running_loop
from ..settings import Settings
from .connection import Connection, Driver

_T = TypeVar("_T")
_Function = Callable[[Connection], Awaitable[_T]]

_NO_SCOPE = nullcontext()
# A forked child shares its parent's sockets. If these objects were freed there, they would close
# the sockets for the parent too.
_inherited_threads: list["_LoopThread"] = []


class _Call(Generic[_T]):
    """A call that one thread waits for, and that runs on the event loop of another.

    A cancel scope goes on cancelling until the call has ended, and spares its clean-up. A call that
    `is_brief` soon ends by itself, so its task is simply cancelled, which costs far less.
    """

    __slots__ = (
        "_error",
        "_function",
        "_is_brief",
        "_is_cancelled",
        "_on_end",
        "_result",
        "_scope",
    )

    _result: _T

    def __init__(
        self, function: _Function[_T], on_end: Callable[[], object], is_brief: bool
    ) -> None:
        self._function = function
        self._on_end = on_end
        self._error: BaseException | None = None
        self._scope: anyio.CancelScope | asyncio.Task[Any] | None = None
        self._is_cancelled = False
        self._is_brief = is_brief

    async def run(self, connection: Connection) -> None:
        """Make the call, on the loop. Even an exit from users' code goes to the caller."""
        try:
            with _NO_SCOPE if self._is_brief else anyio.CancelScope() as scope:
                self._scope = scope or asyncio.current_task()
                if not self._is_cancelled:
                    self._result = await self._function(connection)
                    return
            self._error = ClosedError()
        except asyncio.CancelledError:
            self._error = ClosedError()
        except BaseException as error:
            self._error = error
        finally:
            self._scope = None
            self._on_end()

    def cancel(self) -> None:
        """Cancel the call, from the loop."""
        self._is_cancelled = True
        if self._scope:
            self._scope.cancel()

    def result(self) -> _T:
        """Return the result of the call, which has ended, or raise its error."""
        if self._error:
            raise self._error
        return self._result


class _LoopThread:
    """A thread with an event loop, and a connection on that loop.

    anyio's blocking portal would not do: its loop dies when a body raises `SystemExit`, its exit
    waits for a body that ignores its cancellation, and gevent replaces the locks of its futures.
    """

    def __init__(self, settings: Settings, driver: Driver | None = None) -> None:
        self.pid = os.getpid()
        self.connection = Connection.to(settings, driver)
        # A signal handler may use the client while its own thread holds this.
        self._lock = unpatched("_thread", "RLock")()
        self._is_closed = False
        self._loop = new_loop()
        self._calls: dict[asyncio.Task[None], _Call[Any]] = {}
        self._closing = self._loop.create_future()
        self._ended = ThreadEvent()
        start_daemon_thread(self._run, "wakeline client")

    def call(self, function: _Function[_T], is_brief: bool = False) -> _T:
        """Return what `function` gives. Ctrl-C cancels it."""
        if running_loop() is self._loop:
            raise InputError(
                "a sync call would block the event loop that has to answer it. In an async "
                "function, use start_async and await. In an entity's command, use self.send or "
                "self.start."
            )
        ended = ThreadEvent()
        call = _Call(function, ended.set, is_brief)
        try:
            self._submit(call)
            ended.wait()
        except BaseException:
            self._cancel(call)
            raise
        return call.result()

    async def call_async(self, function: _Function[_T], is_brief: bool) -> _T:
        """Do the same from any event loop, without blocking it."""
        loop = asyncio.get_running_loop()
        if loop is self._loop:
            return await function(self.connection)
        ended = loop.create_future()
        call = _Call(function, partial(_end_from_other_thread, ended), is_brief)
        try:
            self._submit(call)
            await ended
        except BaseException:
            self._cancel(call)
            raise
        return call.result()

    def close(self) -> None:
        """Cancel the calls under way, wait for them to wind down, and close the connection."""
        with self._lock:
            self._is_closed = True
            self._loop.call_soon_threadsafe(self._closing.set_result, None)
        self._ended.wait()

    def _submit(self, call: _Call[Any]) -> None:
        # A call either starts before the close, and is cancelled by it, or is refused.
        with self._lock:
            if self._is_closed:
                raise ClosedError
            try:
                self._loop.call_soon_threadsafe(self._start, call)
            except RuntimeError:  # A signal handler has just closed the client.
                raise ClosedError from None

    def _cancel(self, call: _Call[Any]) -> None:
        with suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(call.cancel)

    def _start(self, call: _Call[Any]) -> None:
        task = self._loop.create_task(call.run(self.connection))
        self._calls[task] = call
        task.add_done_callback(self._calls.pop)

    def _run(self) -> None:
        try:
            run_to_end(self._loop, self._serve())
            self._loop.run_until_complete(self._loop.shutdown_asyncgens())
        finally:
            self._loop.close()
            self._ended.set()

    async def _serve(self) -> None:
        await self._closing
        for call in self._calls.values():
            call.cancel()
        await asyncio.gather(*self._calls, return_exceptions=True)
        await self.connection.services.close()


def _end_from_other_thread(future: "asyncio.Future[None]") -> None:
    with suppress(RuntimeError):  # The caller's loop has closed.
        future.get_loop().call_soon_threadsafe(_end, future)


def _end(future: "asyncio.Future[None]") -> None:
    if not future.cancelled():
        future.set_result(None)


class Portal:
    """The threads of one sync client: one for each process, and one for each worker.

    It works even where the caller's own event loop is running.
    """

    def __init__(self, settings: Settings, driver: Driver | None = None) -> None:
        self.settings = settings
        self.driver = driver
        self._shared = _LoopThread(settings, driver)
        self._workers: set[_LoopThread] = set()
        self._locks: dict[int, threading.Lock] = {}
        self._is_closed = False

    def call(self, function: _Function[_T], *, is_brief: bool = False) -> _T:
        """Make a call on the connection that all threads of this process share.

        One that `is_brief` ends within seconds even if the store is down, as a start does.
        """
        return self._shared_thread().call(function, is_brief)

    def call_async(
        self, function: _Function[_T], *, is_brief: bool = False
    ) -> Coroutine[Any, Any, _T]:
        """Do the same from any event loop, without blocking it."""
        return self._shared_thread().call_async(function, is_brief)

    @property
    def connection(self) -> Connection:
        """Return the shared connection, whose calls may be awaited only on its own loop."""
        return self._shared_thread().connection

    def call_as_worker(self, function: _Function[_T]) -> _T:
        """Make a call on a loop of its own, so that bodies on that loop may use the shared one."""
        # Once the shared connection is open, it keeps an embedded server up after the worker.
        self.call(lambda connection: connection.services.queries.health.connect())
        with self._lock():
            if self._is_closed:
                raise ClosedError
            worker = _LoopThread(self.settings)
            self._workers.add(worker)
        try:
            return worker.call(function)
        finally:
            self._close_worker(worker)

    def iterate(
        self, function: Callable[[Connection], AsyncGenerator[_T, None]]
    ) -> Generator[_T, None, None]:
        """Return a generator of what an async generator yields. Bad arguments raise at once."""
        return self._iterate(function(self.connection))

    def close(self) -> None:
        """Close the threads of this process."""
        with self._lock():
            was_closed = self._is_closed
            self._is_closed = True
        for worker in list(self._workers):
            self._close_worker(worker)
        if not was_closed and self._shared.pid == os.getpid():
            self._shared.close()

    def _iterate(self, items: AsyncGenerator[_T, None]) -> Generator[_T, None, None]:
        try:
            while True:
                yield self.call(lambda _: anext(items))
        except StopAsyncIteration:
            return
        finally:
            with suppress(ClosedError, RuntimeError):  # It is closed, or is being cancelled.
                self.call(lambda _: items.aclose())

    def _close_worker(self, worker: _LoopThread) -> None:
        with self._lock():
            if worker not in self._workers or worker.pid != os.getpid():
                return
            self._workers.remove(worker)
        worker.close()

    def _lock(self) -> "threading.Lock":
        # A lock that another thread held at the moment of a fork would stay held in the child.
        return self._locks.setdefault(os.getpid(), real_lock())

    def _shared_thread(self) -> _LoopThread:
        shared = self._shared
        if shared.pid == os.getpid() and not self._is_closed:
            return shared
        with self._lock():
            if self._is_closed:
                raise ClosedError
            if self._shared.pid != os.getpid():
                _inherited_threads.append(self._shared)
                self._shared = _LoopThread(self.settings)
            return self._shared
