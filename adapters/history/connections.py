"""Keeps idle connections to a database for the next caller.

The library's pools are not used. PostgreSQL's connects in the background, so a wrong password shows
only as a timeout. SQLite's stays locked for good if a writer's connection cannot be made.
"""

import os
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Generic, Protocol, TypeVar


class _Closable(Protocol):
    def close(self) -> None: ...


_C = TypeVar("_C", bound=_Closable)

_caches: "weakref.WeakSet[ConnectionCache[Any]]" = weakref.WeakSet()


class ConnectionCache(Generic[_C]):
    """It needs no lock, since `append` and `pop` are atomic. So it works under gevent too."""

    def __init__(self, connect: Callable[[], _C], is_usable: Callable[[_C], bool]) -> None:
        self._connect = connect
        self._is_usable = is_usable
        self._idle: list[_C] = []
        _caches.add(self)

    @contextmanager
    def connection(self) -> Iterator[_C]:
        """Lend a connection. One that meets an error is closed, which rolls it back."""
        connection = self._take()
        try:
            yield connection
        except BaseException:
            connection.close()
            raise
        self._idle.append(connection)

    def close(self) -> None:
        """Close the idle connections."""
        with suppress(IndexError):
            while True:
                self._idle.pop().close()

    def _take(self) -> _C:
        while True:
            try:
                connection = self._idle.pop()
            except IndexError:
                return self._connect()
            if self._is_usable(connection):
                return connection
            connection.close()


def _close_all() -> None:
    for cache in list(_caches):
        cache.close()


if hasattr(os, "register_at_fork"):
    # A child that inherits a connection to SQLite believes that it holds the parent's locks.
    os.register_at_fork(before=_close_all)
