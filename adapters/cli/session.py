"""Runs a command's async part, with a connection to the store."""

import functools
from collections.abc import Callable, Coroutine
from typing import TYPE_CHECKING, Any, TypeVar

from .options import shared, shared_options
from .output import claim_stdout

if TYPE_CHECKING:
    from ..settings import Settings
    from ..wiring import Connection

_T = TypeVar("_T")


def connected(command: Callable[..., Coroutine[Any, Any, int | None]]) -> Callable[..., int | None]:
    """Make a command of an async function that takes a connection and returns its exit status."""

    @shared_options
    @functools.wraps(command)
    def run(**arguments: Any) -> int | None:
        from ..settings import read_settings

        claim_stdout()
        settings = read_settings(shared("url"), shared("namespace"))
        return with_connection(settings, functools.partial(command, **arguments))

    return run


def with_connection(
    settings: "Settings", work: Callable[["Connection"], Coroutine[Any, Any, _T]]
) -> _T:
    """Return what `work` gives, on a loop of its own.

    The loop is not asked to finish its other tasks: a body that ignores its cancellation would
    then keep the process alive.
    """
    from ..loops import new_loop
    from ..wiring import Connection

    async def main() -> _T:
        connection = Connection(settings)
        try:
            return await work(connection)
        finally:
            await connection.close()

    loop = new_loop()
    loop.set_exception_handler(_unless_abandoned)
    return loop.run_until_complete(main())


def _unless_abandoned(loop: Any, report: dict[str, Any]) -> None:
    if loop.is_running():
        loop.default_exception_handler(report)


async def run_id(connection: "Connection", reference: str) -> str:
    """Return the id of the stored run that a RUN argument names."""
    await connection.engine.open()
    return await connection.engine.reader.resolve(reference)
