"""A connection that any event loop may use, since it passes each call on to a portal's."""

import inspect
from collections.abc import AsyncGenerator
from contextlib import suppress
from functools import lru_cache
from operator import attrgetter
from typing import Any

from ...domain.errors import ClosedError
from .connection import Connection
from .portal import Portal


@lru_cache(maxsize=1)  # Each start of a job asks, and a process seldom has a second portal.
def forwarding_connection(portal: Portal) -> Connection:
    """Return a connection for commands and queries. It cannot make a worker."""
    services: Any = _Forwarded(portal, "services")
    driver: Any = portal.driver and _Forwarded(portal, "driver")
    return Connection(portal.settings, services, driver)


class _Forwarded:
    """Stands for the member of the portal's connection at a dotted path."""

    def __init__(self, portal: Portal, path: str) -> None:
        self._portal = portal
        self._path = path

    def __getattr__(self, name: str) -> "_Forwarded":
        if name.startswith("_"):
            raise AttributeError(name)
        member = _Forwarded(self._portal, f"{self._path}.{name}")
        setattr(self, name, member)  # The next lookup finds it without this method.
        return member

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        method = attrgetter(self._path)(self._portal.connection)
        if inspect.iscoroutinefunction(method):
            return self._portal.call_async(lambda _: method(*args, **kwargs))
        return self._iterate(method(*args, **kwargs))

    async def _iterate(self, items: AsyncGenerator[Any, None]) -> AsyncGenerator[Any, None]:
        try:
            while True:
                yield await self._portal.call_async(lambda _: anext(items))
        except StopAsyncIteration:
            return
        finally:
            with suppress(ClosedError, RuntimeError):  # It is closed, or is being cancelled.
                await self._portal.call_async(lambda _: items.aclose())
