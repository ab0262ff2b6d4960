"""The function behind a `Depends`: what it needs, and how to open and close what it makes."""

import inspect
from collections.abc import AsyncIterator, Callable, Hashable, Iterator, Mapping
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, contextmanager, nullcontext
from functools import lru_cache, partial
from typing import Any

from ...application.code.middleware import as_manager, enter, enter_async
from ...domain.errors import InputError
from .arguments import Signature
from .depends import Dependency

_MAX_DEPTH = 50


class Factory:
    """A factory, inspected once."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self.identity: Hashable = function if isinstance(function, Hashable) else id(function)
        self.name = getattr(function, "__name__", type(function).__name__)
        code = _innermost(function)
        self._yields = inspect.isgeneratorfunction(code) or inspect.isasyncgenfunction(code)
        self.is_async = inspect.iscoroutinefunction(code) or inspect.isasyncgenfunction(code)
        self.dependencies: dict[str, Dependency] = {}
        self.context_parameters: list[str] = []
        for name, parameter in Signature(function).parameters.items():
            if dependency := parameter.dependency or parameter.fastapi_dependency:
                self.dependencies[name] = dependency
            elif parameter.is_context:
                self.context_parameters.append(name)
            elif not (parameter.has_default or parameter.is_decorated):
                raise InputError(
                    f'its dependency {self.name} takes "{name}", which nothing fills. '
                    "Give that a default or a Depends, or read it from ctx."
                )

    @contextmanager
    def open(self, arguments: Mapping[str, Any]) -> Iterator[Any]:
        """Give what a sync factory makes, for the length of a block."""
        made = self._function(**arguments)
        with ExitStack() as stack:
            manager: Any = as_manager(made) if self._yields else nullcontext(made)
            yield enter(stack, manager)

    @asynccontextmanager
    async def open_async(self, arguments: Mapping[str, Any]) -> AsyncIterator[Any]:
        """Do the same for an async one."""
        made = self._function(**arguments)
        async with AsyncExitStack() as stack:
            yield await (enter_async(stack, as_manager(made)) if self._yields else made)


def factory_of(function: Callable[..., Any]) -> Factory:
    """Return a function as a factory, or raise `InputError`."""
    return _cached_factory(function) if isinstance(function, Hashable) else Factory(function)


def check_dependency(dependency: Dependency, depth: int = 0) -> None:
    """Raise `InputError` unless a dependency, and all that it needs, could be made."""
    factory = factory_of(dependency.factory)
    if depth > _MAX_DEPTH:
        raise InputError(f"its dependency {factory.name} needs itself.")
    inner = factory.dependencies.values()
    needs_an_attempt = factory.context_parameters or any(one.scope == "attempt" for one in inner)
    if dependency.scope == "worker" and needs_an_attempt:
        raise InputError(
            f"its dependency {factory.name} lasts as long as the worker, so it cannot take ctx or "
            'a dependency of one attempt. Give those scope="worker" too.'
        )
    for one in inner:
        check_dependency(one, depth + 1)


_cached_factory = lru_cache(maxsize=1024)(Factory)


def _innermost(function: Any) -> Any:
    """Return the code behind a partial, a decorator or a callable object."""
    while isinstance(function, partial):
        function = function.func
    function = inspect.unwrap(function)
    is_object = not (inspect.isroutine(function) or isinstance(function, type))
    return type(function).__call__ if is_object else function
