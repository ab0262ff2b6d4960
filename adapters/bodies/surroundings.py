"""Opens what surrounds one call of a user's function: the middleware, and then its dependencies.

All that is sync runs in the thread of a sync function, since a connection or a transaction often
belongs to one thread. For an async function, the sync factories run in threads of their own.
"""

import asyncio
from collections.abc import AsyncIterator, Hashable, Iterator, Mapping
from contextlib import (
    AbstractAsyncContextManager,
    AbstractContextManager,
    AsyncExitStack,
    ExitStack,
    asynccontextmanager,
    contextmanager,
)
from functools import partial
from typing import Any, NamedTuple

from ...application.code import middleware
from ...application.code.context import Context
from ...application.code.middleware import Manager, as_manager, enter, enter_async
from ...application.code.resources import HeldContext, WorkerResources
from ..threads import call_in_thread, wait_for_loop
from .depends import Dependency
from .factories import Factory, factory_of


class Surroundings(NamedTuple):
    """What one call needs. Opening it gives the values of the dependencies, by parameter."""

    context: Context
    dependencies: Mapping[str, Dependency]
    resources: WorkerResources
    loop: asyncio.AbstractEventLoop
    is_attempt: bool
    """Whether the middleware wraps the call. It does not wrap a callback, or `debug`."""

    @contextmanager
    def opened(self) -> Iterator[dict[str, Any]]:
        """Open it for a sync function, in any thread but the loop's."""
        with ExitStack() as stack:
            scope = _ThreadScope(self, stack)
            for one in middleware.installed if self.is_attempt else ():
                scope.enter(as_manager(one.around_attempt(self.context)))
            yield scope.values_of(self.dependencies)

    @asynccontextmanager
    async def opened_async(self) -> AsyncIterator[dict[str, Any]]:
        """Open it for an async function."""
        async with AsyncExitStack() as stack:
            if self.is_attempt and middleware.installed:
                await stack.enter_async_context(middleware.around_attempt(self.context))
            yield await _LoopScope(self, stack).values_of(self.dependencies)

    def factory_for(self, dependency: Dependency) -> Factory:
        """Return a dependency's factory, or the one that a test has put in its place."""
        function = dependency.factory
        if self.resources.overrides and isinstance(function, Hashable):
            function = self.resources.overrides.get(function, function)
        return factory_of(function)

    async def of_worker(self, dependency: Dependency) -> Any:
        """Return the value of a dependency that the worker keeps."""

        @asynccontextmanager
        async def open_it() -> AsyncIterator[Any]:
            async with AsyncExitStack() as stack:
                yield await _LoopScope(self, stack).make(dependency)

        return await self.resources.get(self.key_of(dependency), open_it)

    def key_of(self, dependency: Dependency) -> Hashable:
        """Return what is equal for the dependencies that share one value."""
        return self.factory_for(dependency).identity


class _LoopScope:
    """The dependencies of a call on the event loop. Each factory is called once."""

    def __init__(self, surroundings: Surroundings, stack: AsyncExitStack) -> None:
        self._surroundings = surroundings
        self._stack = stack
        self._made: dict[Hashable, Any] = {}

    async def values_of(self, dependencies: Mapping[str, Dependency]) -> dict[str, Any]:
        return {name: await self._value_of(one) for name, one in dependencies.items()}

    async def make(self, dependency: Dependency) -> Any:
        factory = self._surroundings.factory_for(dependency)
        arguments = await self.values_of(factory.dependencies)
        arguments |= dict.fromkeys(factory.context_parameters, self._surroundings.context)
        if factory.is_async:
            return await enter_async(self._stack, factory.open_async(arguments))
        return await enter_async(self._stack, _InThreads(factory.open(arguments)))

    async def _value_of(self, dependency: Dependency) -> Any:
        if dependency.scope == "worker":
            return await self._surroundings.of_worker(dependency)
        key = self._surroundings.key_of(dependency)
        if key not in self._made:
            self._made[key] = await self.make(dependency)
        return self._made[key]


class _ThreadScope:
    """The same for a call in a thread. What is async is opened on the loop, while this waits."""

    def __init__(self, surroundings: Surroundings, stack: ExitStack) -> None:
        self._surroundings = surroundings
        self._stack = stack
        self._made: dict[Hashable, Any] = {}

    def values_of(self, dependencies: Mapping[str, Dependency]) -> dict[str, Any]:
        return {name: self._value_of(one) for name, one in dependencies.items()}

    def enter(self, manager: Manager) -> Any:
        if not isinstance(manager, AbstractContextManager):
            manager = _OnLoop(manager, self._surroundings.loop)
        return enter(self._stack, manager)

    def _make(self, dependency: Dependency) -> Any:
        factory = self._surroundings.factory_for(dependency)
        arguments = self.values_of(factory.dependencies)
        arguments |= dict.fromkeys(factory.context_parameters, self._surroundings.context)
        return self.enter((factory.open_async if factory.is_async else factory.open)(arguments))

    def _value_of(self, dependency: Dependency) -> Any:
        surroundings = self._surroundings
        key = surroundings.key_of(dependency)
        if dependency.scope == "worker":
            if key in surroundings.resources.values:
                return surroundings.resources.values[key]
            return wait_for_loop(surroundings.loop, partial(surroundings.of_worker, dependency))
        if key not in self._made:
            self._made[key] = self._make(dependency)
        return self._made[key]


class _InThreads:
    """A sync context manager that does not block the event loop."""

    def __init__(self, manager: AbstractContextManager[Any]) -> None:
        self._manager = manager

    async def __aenter__(self) -> Any:
        return await call_in_thread(self._manager.__enter__)

    async def __aexit__(self, *details: Any) -> None:
        await call_in_thread(partial(self._manager.__exit__, *details))


class _OnLoop:
    """An async context manager that a thread can use."""

    _held: HeldContext

    def __init__(
        self, manager: AbstractAsyncContextManager[Any], loop: asyncio.AbstractEventLoop
    ) -> None:
        self._manager = manager
        self._loop = loop

    def __enter__(self) -> Any:
        async def hold() -> Any:
            self._held = HeldContext(self._manager)
            return await self._held.value()

        return wait_for_loop(self._loop, hold)

    def __exit__(self, _type: object, error: BaseException | None, _traceback: object) -> None:
        wait_for_loop(self._loop, partial(self._held.release, error))
