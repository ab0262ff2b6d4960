"""Users' middleware, which wraps each start and each attempt of this process."""

import inspect
from collections.abc import AsyncIterator, Iterator
from contextlib import (
    AbstractAsyncContextManager,
    AbstractContextManager,
    AsyncExitStack,
    ExitStack,
    asynccontextmanager,
    contextmanager,
    nullcontext,
)
from dataclasses import dataclass, field
from typing import Any

from ...domain.errors import InputError
from ...domain.wording import quote
from .context import Context

Manager = AbstractContextManager[Any] | AbstractAsyncContextManager[Any]


@dataclass
class Start:
    """A start that is about to be made. Middleware may add to its `headers`."""

    workflow: str
    input: Any
    """As the caller gave it. It is not to be changed."""
    key: str | None
    headers: dict[str, str] = field(default_factory=dict)
    run_id: str | None = None
    """It is set once the run is stored."""


class Middleware:
    """The base of middleware. Each method returns a context manager, or is a generator.

    What the start or the attempt raises is raised at the `yield`, and cannot be swallowed there.
    """

    def around_start(self, start: Start) -> AbstractContextManager[object] | Iterator[object]:
        """Wrap a start, in its caller's thread."""
        return nullcontext()

    def around_attempt(self, ctx: Context) -> Manager | Iterator[object] | AsyncIterator[object]:
        """Wrap an attempt, in the thread or the task of its function. This one may be async."""
        return nullcontext()


installed: list[Middleware] = []
"""The middleware of this process, outermost first."""


def add_middleware(middleware: Middleware) -> None:
    """Wrap each start and each attempt of this process. The first to be added is the outermost."""
    if not isinstance(middleware, Middleware):
        raise InputError(f"expected an instance of wakeline.Middleware, not {quote(middleware)}.")
    if not any(middleware is other for other in installed):
        installed.append(middleware)


@contextmanager
def around_start(start: Start) -> Iterator[None]:
    """Run a block inside all middleware."""
    with ExitStack() as stack:
        for middleware in installed:
            manager = as_manager(middleware.around_start(start))
            if not isinstance(manager, AbstractContextManager):
                raise InputError(f"{type(middleware).__name__}.around_start cannot be async.")
            enter(stack, manager)
        yield


@asynccontextmanager
async def around_attempt(context: Context) -> AsyncIterator[None]:
    """Run a block on the event loop inside all middleware."""
    async with AsyncExitStack() as stack:
        for middleware in installed:
            await enter_async(stack, as_manager(middleware.around_attempt(context)))
        yield


def as_manager(wrapper: Any) -> Manager:
    """Return a context manager as it is, and make one of a generator that yields once."""
    if inspect.isgenerator(wrapper):
        return contextmanager(lambda: wrapper)()
    if inspect.isasyncgen(wrapper):
        return asynccontextmanager(lambda: wrapper)()
    if isinstance(wrapper, AbstractContextManager | AbstractAsyncContextManager):
        return wrapper
    raise InputError(f"middleware must yield or return a context manager, not {quote(wrapper)}.")


def enter(stack: ExitStack | AsyncExitStack, manager: AbstractContextManager[Any]) -> Any:
    """Enter a manager, which sees any exception but cannot swallow it."""

    def leave(*details: Any) -> None:
        manager.__exit__(*details)

    value = manager.__enter__()
    stack.push(leave)
    return value


async def enter_async(stack: AsyncExitStack, manager: Manager) -> Any:
    """Do the same for a manager of either kind."""
    if not isinstance(manager, AbstractAsyncContextManager):
        return enter(stack, manager)

    async def leave(*details: Any) -> None:
        await manager.__aexit__(*details)

    value = await manager.__aenter__()
    stack.push_async_exit(leave)
    return value
