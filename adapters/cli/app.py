"""Gives a command its settings and services, and runs it on an event loop."""

import functools
from collections.abc import Callable, Coroutine
from typing import TYPE_CHECKING, Any, TypeVar

import click

from .gc_tuning import tune_gc_for_work
from .options import global_option, global_options
from .output import reserve_stdout

if TYPE_CHECKING:
    from asyncio import AbstractEventLoop

    from ...application.services import Services
    from ..settings import Settings

_T = TypeVar("_T")


class App:
    """The settings, and the services built from them. It belongs to one event loop."""

    def __init__(self, settings: "Settings", services: "Services") -> None:
        self.settings = settings
        self.services = services
        self.commands = services.commands
        self.queries = services.queries
        self.actor = settings.actor


def pass_app(command: Callable[..., Coroutine[Any, Any, int | None]]) -> Callable[..., int | None]:
    """Turn an async function into a click callback that has the global options.

    The function gets an `App` as its first argument, and may return an exit status. A group's
    function runs only if no subcommand is given.
    """

    @global_options
    @functools.wraps(command)
    def callback(**arguments: Any) -> int | None:
        # click calls a group before it parses the subcommand, whose help needs standard output.
        if click.get_current_context().invoked_subcommand:
            return None

        from ..settings import read_settings

        reserve_stdout()
        settings = read_settings(
            url=global_option("url"),
            namespace=global_option("namespace"),
            config=global_option("config"),
            history_url=global_option("history_url"),
        )
        return run_with_app(settings, functools.partial(command, **arguments))

    return callback


def run_with_app(settings: "Settings", function: Callable[[App], Coroutine[Any, Any, _T]]) -> _T:
    """Run an async function on a new event loop, close the services, and return its result."""
    from ..loops import new_loop, run_to_end
    from ..wiring import build_services

    async def main() -> _T:
        services = build_services(settings)
        try:
            return await function(App(settings, services))
        finally:
            await services.close()

    tune_gc_for_work()
    loop = new_loop()
    loop.set_exception_handler(_log_only_while_running)
    return run_to_end(loop, main())


def _log_only_while_running(loop: "AbstractEventLoop", context: dict[str, Any]) -> None:
    # Tasks that remain when the command ends are abandoned on purpose, so they get no warning.
    if loop.is_running():
        loop.default_exception_handler(context)
