"""Lets sync code call an async client that lives on an event loop in another thread."""

import asyncio
import os
import threading
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from typing import TypeVar

from ...domain.errors import ClosedError
from ..loops import new_loop, run_to_end
from ..settings import Settings
from .async_client import AsyncClient

_T = TypeVar("_T")

# A forked child shares its parent's sockets. Were these objects freed there, they would close them.
_inherited: list["Portal"] = []


class Portal:
    """One thread, its loop and its client. It works even where the caller's own loop is running."""

    def __init__(self, settings: Settings) -> None:
        self.pid = os.getpid()
        self._client = AsyncClient(settings)
        self._loop = new_loop()
        self._closing = self._loop.create_future()
        self._calls: set[asyncio.Task[object]] = set()
        self._admitting, self._is_closed = threading.Lock(), False
        self._thread = threading.Thread(target=self._live, name="wakeline client", daemon=True)
        self._thread.start()

    def call(self, function: Callable[[AsyncClient], Awaitable[_T]]) -> _T:
        """Return what `function` gives. Ctrl-C cancels it."""

        async def tracked() -> _T:
            task = asyncio.current_task()
            assert task
            self._calls.add(task)
            task.add_done_callback(self._calls.discard)
            return await function(self._client)

        with self._admitting:  # A call is either in before the close, and cancelled, or refused.
            if self._is_closed:
                raise ClosedError
            future: Future[_T] = asyncio.run_coroutine_threadsafe(tracked(), self._loop)
        try:
            return future.result()
        except CancelledError:
            raise ClosedError from None
        finally:
            future.cancel()

    def close(self) -> None:
        """Cancel the calls under way, wait for them to wind down, and close the client."""
        with self._admitting:
            self._is_closed = True
            self._loop.call_soon_threadsafe(self._closing.set_result, None)
        self._thread.join()

    def _live(self) -> None:
        try:
            run_to_end(self._loop, self._serve())
            self._loop.run_until_complete(self._loop.shutdown_asyncgens())
        finally:
            self._loop.close()

    async def _serve(self) -> None:
        await self._closing
        for call in self._calls:
            if not call.cancelling():
                call.cancel()
        await asyncio.gather(*self._calls, return_exceptions=True)
        await self._client.close()


class Portals:
    """The portals of one sync client: one for each process, and one for each worker."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._shared = Portal(settings)
        self._workers: set[Portal] = set()
        self._locks: dict[int, threading.Lock] = {}
        self._closed = False

    def call(self, function: Callable[[AsyncClient], Awaitable[_T]]) -> _T:
        """Call the client that all threads of this process share."""
        return self._current().call(function)

    def call_apart(self, function: Callable[[AsyncClient], Awaitable[_T]]) -> _T:
        """Call a client of its own, so that bodies on its loop may use the shared one."""
        self.call(lambda client: client._engine.open())  # This keeps an embedded server up.
        with self._lock():
            if self._closed:
                raise ClosedError
            self._workers.add(portal := Portal(self._settings))
        try:
            return portal.call(function)
        finally:
            self._close_worker(portal)

    def iterate(
        self, function: Callable[[AsyncClient], AsyncGenerator[_T, None]]
    ) -> Generator[_T, None, None]:
        """Return what an async generator of the shared client yields."""
        return self._drain(function(self._current()._client))

    def _drain(self, members: AsyncGenerator[_T, None]) -> Generator[_T, None, None]:
        try:
            while True:
                yield self.call(lambda _: anext(members))
        except StopAsyncIteration:
            return
        finally:
            with suppress(ClosedError, RuntimeError):  # Closed already, or being cancelled.
                self.call(lambda _: members.aclose())

    def close(self) -> None:
        """Close the portals of this process."""
        with self._lock():
            closed, self._closed = self._closed, True
        for portal in list(self._workers):
            self._close_worker(portal)
        if not closed and self._shared.pid == os.getpid():
            self._shared.close()

    def _close_worker(self, portal: Portal) -> None:
        with self._lock():
            mine = portal in self._workers and portal.pid == os.getpid()
            if mine:
                self._workers.remove(portal)
        if mine:
            portal.close()

    def _lock(self) -> threading.Lock:
        # One that another thread held at the moment of a fork would stay held in the child.
        return self._locks.setdefault(os.getpid(), threading.Lock())

    def _current(self) -> Portal:
        with self._lock():
            if self._closed:
                raise ClosedError
            if self._shared.pid != os.getpid():
                _inherited.append(self._shared)
                self._shared = Portal(self._settings)
            return self._shared
