"""Keeps an attempt from using a database connection that has gone stale.

Django does this round each request. A worker has no requests, and its threads live for long.
"""

from collections.abc import AsyncIterator, Iterator
from typing import Any

import django
from asgiref.sync import ThreadSensitiveContext, sync_to_async
from django.apps import apps
from django.db import close_old_connections, connections, reset_queries

from ...application.code.context import Context
from ...application.code.middleware import Middleware
from ..loops import running_loop


class FreshConnections(Middleware):
    """A connection belongs to a thread, so each kind of function needs its own care."""

    def around_attempt(self, ctx: Context) -> Iterator[None] | AsyncIterator[None]:
        """Drop the connections that are broken or too old, before the attempt and after it."""
        return _around_async_function() if running_loop() else _around_sync_function()

    def __reduce__(self) -> tuple[Any, ...]:
        return _in_isolated_process, ()


def _around_sync_function() -> Iterator[None]:
    reset_queries()  # Under DEBUG, each connection keeps a list of them.
    close_old_connections()
    for connection in connections.all(initialized_only=True):
        # Django notices a restart of the database only once a query has failed.
        if connection.connection is not None and not connection.is_usable():
            connection.close()
    try:
        yield
    finally:
        close_old_connections()


async def _around_async_function() -> AsyncIterator[None]:
    # As for a request, the attempt's queries get one thread, and do not queue behind all others'.
    async with ThreadSensitiveContext():
        try:
            yield
        finally:
            await sync_to_async(connections.close_all)()


def _in_isolated_process() -> FreshConnections:
    if not apps.ready:
        django.setup()
    return FreshConnections()
