"""Lets sync code call the services, which live on an event loop in another thread."""

import os
import threading
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from functools import partial
from typing import TypeVar

from anyio.from_thread import BlockingPortal

from ...domain.errors import ClosedError
from ..gevent_support import start_daemon_thread, waiting_for_thread
from ..loops import new_loop, run_to_end
from ..settings import Settings
from .connection import Connection

_T = TypeVar("_T")

# A forked child shares its parent's sockets. If these objects were freed there, they would close
# the sockets for the parent too.
_inherited_threads: list["_LoopThread"] = []


class _ExitError(Exception):
    """Carries an exit from users' code to the caller. Raised as it is, it would stop the portal."""

    def __init__(self, original: BaseException) -> None:
        self.original = original


class _LoopThread:
    """A thread with an event loop, a connection on that loop, and anyio's portal into it.

    anyio's own `start_blocking_portal` would not do: its loop dies when a body raises
    `SystemExit`, and its exit waits for a body that ignores its cancellation.
    """

    @waiting_for_thread()
    def __init__(self, settings: Settings) -> None:
        self.pid = os.getpid()
        self.connection = Connection.to(settings)
        # A signal handler may use the client while its own thread holds this.
        self._lock = threading.RLock()
        self._is_closed = False
        started: Future[BlockingPortal] = Future()
        self._ended: Future[None] = Future()
        start_daemon_thread(partial(self._run, started), "wakeline client")
        self._portal = started.result()

    @waiting_for_thread()
    def call(self, function: Callable[[Connection], Awaitable[_T]]) -> _T:
        """Return what `function` gives. Ctrl-C cancels it."""
        # A call either starts before the close, and is cancelled by it, or is refused.
        with self._lock:
            if self._is_closed:
                raise ClosedError
            try:
                future = self._portal.start_task_soon(self._call, function)
            except RuntimeError:
                if self._is_closed:  # A signal handler has just closed the client.
                    raise ClosedError from None
                raise
        try:
            return future.result()
        except CancelledError:
            raise ClosedError from None
        except _ExitError as error:
            raise error.original from None
        finally:
            future.cancel()

    @waiting_for_thread()
    def close(self) -> None:
        """Cancel the calls under way, wait for them to wind down, and close the connection."""
        with self._lock:
            self._is_closed = True
            self._portal.start_task_soon(self._portal.stop, True)
        self._ended.result()

    async def _call(self, function: Callable[[Connection], Awaitable[_T]]) -> _T:
        try:
            return await function(self.connection)
        except (SystemExit, KeyboardInterrupt) as error:
            raise _ExitError(error) from None

    def _run(self, started: "Future[BlockingPortal]") -> None:
        loop = new_loop()
        try:
            run_to_end(loop, self._serve(started))
            loop.run_until_complete(loop.shutdown_asyncgens())
        finally:
            loop.close()
            self._ended.set_result(None)

    async def _serve(self, started: "Future[BlockingPortal]") -> None:
        async with BlockingPortal() as portal:
            started.set_result(portal)
            await portal.sleep_until_stopped()
        await self.connection.services.close()


class Portal:
    """The threads of one sync client: one for each process, and one for each worker.

    It works even where the caller's own event loop is running.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._shared = _LoopThread(settings)
        self._workers: set[_LoopThread] = set()
        self._locks: dict[int, threading.Lock] = {}
        self._is_closed = False

    def call(self, function: Callable[[Connection], Awaitable[_T]]) -> _T:
        """Make a call on the connection that all threads of this process share."""
        return self._shared_thread().call(function)

    def call_as_worker(self, function: Callable[[Connection], Awaitable[_T]]) -> _T:
        """Make a call on a loop of its own, so that bodies on that loop may use the shared one."""
        # Once the shared connection is open, it keeps an embedded server up after the worker.
        self.call(lambda connection: connection.services.queries.health.connect())
        with self._lock():
            if self._is_closed:
                raise ClosedError
            worker = _LoopThread(self._settings)
            self._workers.add(worker)
        try:
            return worker.call(function)
        finally:
            self._close_worker(worker)

    def iterate(
        self, function: Callable[[Connection], AsyncGenerator[_T, None]]
    ) -> Generator[_T, None, None]:
        """Return a generator of what an async generator yields. Bad arguments raise at once."""
        return self._iterate(function(self._shared_thread().connection))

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

    def _lock(self) -> threading.Lock:
        # A lock that another thread held at the moment of a fork would stay held in the child.
        return self._locks.setdefault(os.getpid(), threading.Lock())

    def _shared_thread(self) -> _LoopThread:
        with self._lock():
            if self._is_closed:
                raise ClosedError
            if self._shared.pid != os.getpid():
                _inherited_threads.append(self._shared)
                self._shared = _LoopThread(self._settings)
            return self._shared
