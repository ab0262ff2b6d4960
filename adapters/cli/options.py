"""The options and arguments that several commands have."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import click

from ...domain.errors import InputError
from ...domain.times import parse_duration

_F = TypeVar("_F", bound=Callable[..., Any])

FILE = click.Path(readable=False)
"""Lets a shell complete file names. It accepts any text, since `orders.py:billing` is no path."""


class Duration(click.ParamType[float]):
    """A number of seconds, written as text such as `10s`."""

    name = "duration"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        """Return the seconds, or fail with a usage error."""
        try:
            return parse_duration(value)
        except InputError as error:
            self.fail(f"{error}.", param, ctx)


def complete_with(*words: str) -> Callable[[click.Context, click.Parameter, str], list[str]]:
    """Return a shell completion that suggests these words. Other values are still accepted."""

    def complete(_context: click.Context, _parameter: click.Parameter, prefix: str) -> list[str]:
        return [word for word in words if word.startswith(prefix)]

    return complete


def global_option(name: str) -> Any:
    """Return the value of a global option, which may come before or after the command's name."""
    return click.get_current_context().meta.get(f"wakeline.{name}")


def wants_json() -> bool:
    """Return whether `--json` was given."""
    return bool(global_option("json"))


def _combine(*decorators: Callable[[Any], Any]) -> Callable[[_F], _F]:
    """Return one decorator that applies several. Help lists the options in this order."""

    def decorate(function: _F) -> _F:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def _declare_global(name: str, **attributes: Any) -> Callable[[Any], Any]:
    return click.option(name, expose_value=False, callback=_store_global, **attributes)


def _store_global(context: click.Context, parameter: click.Parameter, value: Any) -> None:
    # A group and its subcommand share `meta`. If one of them did not get the option, it must not
    # overwrite the value that the other got.
    if value:
        context.meta[f"wakeline.{parameter.name}"] = value


global_options = _combine(
    _declare_global("--json", is_flag=True, help="Print only JSON on standard output."),
    _declare_global(
        "--url", metavar="URL", help="The store. Default: WAKELINE_URL, else the embedded server."
    ),
    _declare_global(
        "--history-url", metavar="URL", help="The history database. Default: WAKELINE_HISTORY_URL."
    ),
    _declare_global(
        "--config", metavar="FILE", type=FILE, help="Read this file instead of any workflow.yaml."
    ),
    _declare_global("--namespace", metavar="NAME", help="Use this namespace of the store."),
)

run_argument = click.argument("run", shell_complete=complete_with("last"))
optional_run_argument = click.argument("run", required=False, shell_complete=complete_with("last"))

at_option = click.option(
    "--at", metavar="POSITION|TIME", help="The moment just after this event, or at this time."
)

set_option = click.option(
    "--set",
    "pairs",
    multiple=True,
    metavar="KEY=VALUE",
    help="""Set one value: JSON if it parses, else text. 'id="17"' gives text.""",
)

_start_options = _combine(
    click.option("--input", "source", metavar="JSON|@FILE|-", help="The run's input, an object."),
    set_option,
    click.option("--key", metavar="KEY", help="A repeat with the same key gives the same run."),
    click.option("--tag", "tags", multiple=True, metavar="KEY=VALUE", help="A tag to find it by."),
    click.option("--priority", type=int, metavar="N", help="From -100 to 100. Higher goes first."),
    click.option("--delay", type=Duration(), help="Let the run begin after this long."),
    click.option("--at", metavar="TIME", help="Let the run begin at this time."),
)


def start_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options of a start to a command, which gets `source`, `pairs` and `start`."""

    @_start_options
    @functools.wraps(command)
    def callback(
        key: str | None,
        tags: tuple[str, ...],
        priority: int | None,
        delay: float | None,
        at: str | None,
        **arguments: Any,
    ) -> Any:
        from ...application.commands.start_options import StartOptions
        from .inputs import read_tags

        start = StartOptions.checked(
            key=key, tags=read_tags(tags), priority=priority, delay=delay, at=at
        )
        return command(start=start, **arguments)

    return callback


_worker_options = _combine(
    click.option(
        "--concurrency",
        type=click.IntRange(min=1),
        metavar="N",
        default=32,
        show_default=True,
        help="How many tasks run at once.",
    ),
    click.option(
        "--lease",
        type=Duration(),
        default="15s",
        show_default=True,
        help="How long a worker keeps its tasks without a heartbeat.",
    ),
    click.option(
        "--grace",
        type=Duration(),
        default="25s",
        show_default=True,
        help="How long running tasks have to finish after SIGINT or SIGTERM.",
    ),
    click.option("--queue", "queues", multiple=True, metavar="NAME", help="Serve this queue too."),
    click.option("--only-queues", is_flag=True, help="Do not serve the default queue."),
)


def worker_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add a worker's options to a command, which gets them as one argument named `options`."""

    @_worker_options
    @functools.wraps(command)
    def callback(
        concurrency: int,
        lease: float,
        grace: float,
        queues: tuple[str, ...],
        only_queues: bool,
        **arguments: Any,
    ) -> Any:
        from ...application.worker.options import WorkerOptions

        options = WorkerOptions(concurrency, lease, grace, queues, only_queues, owns_process=True)
        return command(options=options, **arguments)

    return callback
