"""Runs a command's async part, with a client of the store."""

import functools
from collections.abc import Callable, Coroutine, Iterable
from typing import TYPE_CHECKING, Any, TypeVar

from .collector import expect_work
from .options import shared, shared_options
from .output import Line, claim_stdout, show, show_json

if TYPE_CHECKING:
    from ...projections.record import JsonRecord
    from ..api.async_client import AsyncClient
    from ..settings import Settings

_T = TypeVar("_T")
_R = TypeVar("_R", bound="JsonRecord")


def connected(command: Callable[..., Coroutine[Any, Any, int | None]]) -> Callable[..., int | None]:
    """Make a command of an async function that takes a client and returns its exit status."""

    @shared_options
    @functools.wraps(command)
    def run(**arguments: Any) -> int | None:
        from ..settings import read_settings

        claim_stdout()
        settings = read_settings(shared("url"), shared("namespace"), config=shared("config"))
        return with_client(settings, functools.partial(command, **arguments))

    return run


def answer(record: _R, lines: Callable[[_R], Iterable[Line]]) -> None:
    """Print a record as `--json` asks, or else for people."""
    if shared("json"):
        show_json(record.to_json())
    else:
        show(lines(record))


def with_client(
    settings: "Settings", work: Callable[["AsyncClient"], Coroutine[Any, Any, _T]]
) -> _T:
    """Return what `work` gives, on a loop of its own."""
    from ..api.async_client import AsyncClient
    from ..loops import new_loop, run_to_end

    async def main() -> _T:
        async with AsyncClient(settings) as client:
            return await work(client)

    expect_work()
    loop = new_loop()
    loop.set_exception_handler(_unless_abandoned)
    return run_to_end(loop, main())


def _unless_abandoned(loop: Any, report: dict[str, Any]) -> None:
    if loop.is_running():
        loop.default_exception_handler(report)
