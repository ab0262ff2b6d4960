"""Runs transactions on one namespace's part of a database, in threads."""

import asyncio
import functools
from collections.abc import Callable, Coroutine
from typing import Any, Concatenate, ParamSpec, TypeVar

import anyio

from ...domain.errors import StoreError, StoreUnavailableError
from ..history_url import HistoryUrl
from ..threads import in_thread
from .backend import Backend, Transaction
from .schema import LAYOUT, Part, ensure_part, find_part
from .upgrade import upgrade_part

_T = TypeVar("_T")
_P = ParamSpec("_P")

_MAX_READERS = 4
_READ_TIMEOUT_SECONDS = 10
_WRITE_TIMEOUT_SECONDS = 300


def open_backend(url: HistoryUrl) -> Backend:
    """Return the database that a URL names. Its driver is imported only now."""
    if url.kind == "sqlite":
        from .sqlite import SQLiteBackend

        return SQLiteBackend(url)
    try:
        from .postgres import PostgresBackend
    except ImportError:
        raise StoreError(
            "WAKELINE_HISTORY_URL names PostgreSQL, whose driver is not installed. "
            "Install wakeline with the extra [postgres]."
        ) from None
    return PostgresBackend(url)


def look_up_part(backend: Backend, namespace: str) -> Part | None:
    """Return a namespace's part of a database, if it has one. Nothing is created."""
    if backend.is_absent():
        return None
    with backend.transaction(writing=False) as transaction:
        has_any = transaction.has_table("wakeline_namespaces")
        return find_part(transaction, namespace) if has_any else None


class SqlSession:
    """It belongs to one event loop. Nothing is imported or reached until it is used."""

    def __init__(self, url: HistoryUrl, namespace: str) -> None:
        self._url = url
        self._namespace = namespace
        self._backend: Backend | None = None
        self._part: Part | None = None
        self._readers = asyncio.Semaphore(_MAX_READERS)
        self._writers = asyncio.Semaphore(1)

    async def identity(self, create: bool) -> str | None:
        """Return the part's identity. With `create`, a missing part is made."""
        part = self._part or await self._in_thread(self._look_up, writing=False)
        if part is None and create:
            part = await self._in_thread(self._create, writing=True)
        if part and part.layout < LAYOUT:
            part = await self._in_thread(self._upgrade, writing=True)
        self._part = part
        return part.identity if part else None

    async def run(self, work: Callable[[Transaction], _T], writing: bool) -> _T:
        """Return what `work` gives in a transaction."""
        part = self._part

        def run_on_part(backend: Backend) -> _T:
            if part and not backend.is_absent():
                with backend.transaction(writing) as transaction:
                    if find_part(transaction, self._namespace) == part:
                        transaction.use_tables(part.prefix)
                        return work(transaction)
            raise StoreError(f"{self._url.label} has been deleted or replaced.")

        try:
            return await self._in_thread(run_on_part, writing)
        except StoreError as error:
            if not isinstance(error, StoreUnavailableError):
                self._part = None  # The next caller must ask for the identity again.
            raise

    async def purge_deleted(self) -> None:
        """Remove what has been deleted from the database's files, as far as that is possible."""
        await self._in_thread(lambda backend: backend.purge_deleted(), writing=True)

    def close(self) -> None:
        """Close the connections."""
        if self._backend:
            self._backend.close()

    def _look_up(self, backend: Backend) -> Part | None:
        return look_up_part(backend, self._namespace)

    def _create(self, backend: Backend) -> Part:
        with backend.transaction(writing=True) as transaction:
            return ensure_part(transaction, self._namespace)

    def _upgrade(self, backend: Backend) -> Part | None:
        with backend.transaction(writing=True) as transaction:
            return upgrade_part(transaction, self._namespace)

    async def _in_thread(self, call: Callable[[Backend], _T], writing: bool) -> _T:
        def call_backend() -> _T:
            self._backend = self._backend or open_backend(self._url)
            return call(self._backend)

        turns = self._writers if writing else self._readers

        def on_done(future: "asyncio.Future[_T]") -> None:
            turns.release()
            future.exception()  # Its caller may be gone, and asyncio would then log it.

        with anyio.move_on_after(_WRITE_TIMEOUT_SECONDS if writing else _READ_TIMEOUT_SECONDS):
            await turns.acquire()
            future = in_thread(call_backend)
            future.add_done_callback(on_done)
            # A thread cannot be stopped, so it keeps its turn even if the caller gives up.
            return await asyncio.shield(future)
        raise StoreUnavailableError(f"{self._url.label} did not answer in time.")


class SqlPort:
    """The base of a port whose methods are each one transaction."""

    def __init__(self, session: SqlSession) -> None:
        self.session = session


_Port = TypeVar("_Port", bound=SqlPort)
_Blocking = Callable[Concatenate[_Port, Transaction, _P], _T]
_Async = Callable[Concatenate[_Port, _P], Coroutine[Any, Any, _T]]


def reads(method: _Blocking[_Port, _P, _T]) -> _Async[_Port, _P, _T]:
    """Make an async method of one that is given a transaction in which to read."""
    return _in_transaction(method, writing=False)


def searches(method: _Blocking[_Port, _P, _T]) -> _Async[_Port, _P, _T]:
    """Do the same for a method whose reads must all see one moment."""

    @functools.wraps(method)
    def in_snapshot(
        port: _Port, transaction: Transaction, /, *arguments: _P.args, **options: _P.kwargs
    ) -> _T:
        transaction.use_snapshot()
        return method(port, transaction, *arguments, **options)

    return _in_transaction(in_snapshot, writing=False)


def writes(method: _Blocking[_Port, _P, _T]) -> _Async[_Port, _P, _T]:
    """Make an async method of one that is given a transaction in which to write."""
    return _in_transaction(method, writing=True)


def _in_transaction(method: _Blocking[_Port, _P, _T], writing: bool) -> _Async[_Port, _P, _T]:
    @functools.wraps(method)
    async def call(port: _Port, /, *arguments: _P.args, **options: _P.kwargs) -> _T:
        return await port.session.run(
            lambda transaction: method(port, transaction, *arguments, **options), writing
        )

    return call
