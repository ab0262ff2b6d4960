"""What a worker keeps open for its bodies, from their first use of it until the worker stops."""

import asyncio
from collections.abc import Callable, Hashable
from contextlib import AbstractAsyncContextManager
from contextvars import Context, ContextVar
from typing import Any

import anyio
from anyio import to_thread

from ..logs import logger

_CLOSE_SECONDS = 10


class HeldContext:
    """Keeps an async context manager entered, in a task of its own.

    One that has a task group or a cancel scope must be left by the task that entered it.
    """

    def __init__(self, manager: AbstractAsyncContextManager[Any]) -> None:
        loop = asyncio.get_running_loop()
        self._manager = manager
        self._entered: asyncio.Future[tuple[Any, BaseException | None]] = loop.create_future()
        self._released: asyncio.Future[BaseException | None] = loop.create_future()
        self._task = loop.create_task(self._hold())

    @property
    def has_failed(self) -> bool:
        """Return whether the manager could not be entered."""
        return self._entered.done() and self._entered.result()[1] is not None

    async def value(self) -> Any:
        """Return what the manager gave, or raise what it raised."""
        value, error = await asyncio.shield(self._entered)
        if error:
            raise error
        return value

    async def release(self, error: BaseException | None = None) -> None:
        """Leave the manager, as if its block had raised `error`."""
        self._released.set_result(error)
        if not self._entered.done():
            self._task.cancel()
        if raised := await self._task:
            raise raised

    async def _hold(self) -> BaseException | None:
        """Return what leaving raises. A task that raised `SystemExit` would stop the loop."""
        try:
            self._entered.set_result((await self._manager.__aenter__(), None))
        except BaseException as failure:
            self._entered.set_result((None, failure))
            return None
        try:
            error = await self._released
        except asyncio.CancelledError as cancellation:
            error = cancellation
        details = (type(error), error, error.__traceback__) if error else (None, None, None)
        try:
            await self._manager.__aexit__(*details)
        except BaseException as failure:
            return failure
        return None


class WorkerResources:
    """The dependencies whose scope is the worker. Only its attributes are for other threads."""

    def __init__(self, settings: Any = None) -> None:
        self.settings = settings
        """Those of the worker's store, in which the jobs that a body starts go too."""
        self.portal: Any = None
        """The connection through which bodies start those, once one has."""
        self.entities: Any = None
        """The worker's own `EntityCommands`."""
        self.overrides: dict[Callable[..., Any], Callable[..., Any]] = {}
        """The factories that a test has put in the place of others."""
        self.replaced_steps: dict[str, Any] = {}
        """The bodies that a test has put in the place of steps, by name."""
        self.values: dict[Hashable, Any] = {}
        """What is open, in the order in which it became so."""
        self._held: dict[Hashable, HeldContext] = {}

    async def get(
        self, key: Hashable, open_manager: Callable[[], AbstractAsyncContextManager[Any]]
    ) -> Any:
        """Return a resource, which the first caller opens. After a failure, the next does."""
        if key not in self._held or self._held[key].has_failed:
            # It outlives this attempt, and so must not see the attempt's context variables.
            self._held[key] = Context().run(HeldContext, open_manager())
        value = await self._held[key].value()
        return self.values.setdefault(key, value)

    async def close(self) -> None:
        """Close all, each before those that it was made from."""
        keys = [*(self._held.keys() - self.values.keys()), *reversed(self.values)]
        held = [self._held.pop(key) for key in keys if key in self._held]
        self.values.clear()
        for resource in held:
            with anyio.move_on_after(_CLOSE_SECONDS, shield=True):
                try:
                    await resource.release()
                except Exception as error:
                    logger().error("cannot close a dependency", exc_info=error)
        portal, self.portal = self.portal, None
        if portal:
            with anyio.CancelScope(shield=True):
                await to_thread.run_sync(portal.close)


current_resources: ContextVar[WorkerResources | None] = ContextVar("resources", default=None)
"""Is set for the length of each attempt and callback."""
