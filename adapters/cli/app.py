"""Gives a command its settings and services, and runs it on an event loop."""

import functools
import importlib
from collections.abc import Callable, Coroutine
from typing import TYPE_CHECKING, Any, TypeVar

import click

from .gc_tuning import tune_gc_for_work
from .options import global_option, global_options
from .output import reserve_stdout

if TYPE_CHECKING:
    from asyncio import AbstractEventLoop

    from ..settings import Settings

_T = TypeVar("_T")


StoreOptions = dict[str, str]
"""Those of `--url`, `--namespace`, `--config` and `--history-url` that were given."""


class App:
    """The settings, and the services built from them. It belongs to one event loop."""

    def __init__(self, store_options: StoreOptions) -> None:
        self.store_options = store_options
        self._connect(self._read_settings())

    async def follow_configure(self) -> None:
        """Go over to the store that the code which has been loaded gave `wakeline.configure`.

        The command's own options come first, also for the jobs that this process starts.
        """
        from ..settings import configured

        settings = self._read_settings()
        configured.update(self.store_options, credential_provider=settings.credential_provider)
        if settings != self.settings:
            await self.services.close()
            self._connect(settings)

    def _read_settings(self) -> "Settings":
        from ..settings import read_settings

        options: dict[str, Any] = self.store_options
        return read_settings(**options)

    def _connect(self, settings: "Settings") -> None:
        from ..wiring.services import build_services

        self.settings = settings
        self.services = build_services(settings)
        self.commands = self.services.commands
        self.queries = self.services.queries
        self.actor = settings.actor


def given_store_options() -> StoreOptions:
    """Return the options of the running command that choose the store."""
    names = ("url", "namespace", "config", "history_url")
    return {name: value for name in names if (value := global_option(name))}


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

        reserve_stdout()
        return run_with_app(given_store_options(), functools.partial(command, **arguments))

    return callback


def run_with_app(
    store_options: StoreOptions, function: Callable[[App], Coroutine[Any, Any, _T]]
) -> _T:
    """Run an async function on a new event loop, close the services, and return its result."""
    from ..loops import new_loop, run_to_end

    importlib.import_module("..wiring.services", __package__)  # While little is collected.

    async def main() -> _T:
        app = App(store_options)
        try:
            return await function(app)
        finally:
            await app.services.close()

    tune_gc_for_work()
    loop = new_loop()
    loop.set_exception_handler(_log_only_while_running)
    return run_to_end(loop, main())


def _log_only_while_running(loop: "AbstractEventLoop", context: dict[str, Any]) -> None:
    # Tasks that remain when the command ends are abandoned on purpose, so they get no warning.
    if loop.is_running():
        loop.default_exception_handler(context)
