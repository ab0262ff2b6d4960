"""The options that commands share."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import click

from ...domain.errors import InputError
from ...domain.times import parse_duration

_F = TypeVar("_F", bound=Callable[..., Any])


FILE = click.Path(readable=False)
"""Any text, as `orders.py:billing` is no path. It makes a shell complete names of files."""


def offering(*words: str) -> Callable[[click.Context, click.Parameter, str], list[str]]:
    """Return a completion that offers these words, where others are valid too."""
    return lambda _context, _parameter, begun: [word for word in words if word.startswith(begun)]


run_argument = click.argument("run", shell_complete=offering("last"))


class Duration(click.ParamType[float]):
    """Seconds, from text such as `10s`."""

    name = "duration"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        """Return the seconds, or fail as bad usage."""
        try:
            return parse_duration(value)
        except InputError as error:
            self.fail(f"{error}.", param, ctx)


def together(*decorators: Callable[[Any], Any]) -> Callable[[_F], _F]:
    """Return one decorator that applies several, in the order in which help lists them."""

    def decorate(function: _F) -> _F:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def _remember(ctx: click.Context, param: click.Parameter, value: Any) -> None:
    if value:
        ctx.meta[f"wakeline.{param.name}"] = value


def _shared(*names: str, **settings: Any) -> Callable[[Any], Any]:
    return click.option(*names, expose_value=False, callback=_remember, **settings)


def shared(name: str) -> Any:
    """Return a shared option, which may stand before or after the command's name."""
    return click.get_current_context().meta.get(f"wakeline.{name}")


json_option = _shared("--json", is_flag=True, help="Print only JSON on standard output.")
shared_options = together(
    json_option,
    _shared(
        "--url", metavar="URL", help="The store. Default: WAKELINE_URL, else the embedded one."
    ),
    _shared(
        "--config", metavar="FILE", type=FILE, help="Read this in place of every workflow.yaml."
    ),
    _shared("--namespace", metavar="NAME", help="Keeps users of one store apart."),
)
at_option = click.option(
    "--at", metavar="POSITION|TIME", help="The moment after this event, or at this time."
)
set_option = click.option(
    "--set",
    "pairs",
    multiple=True,
    metavar="KEY=VALUE",
    help="""One value: JSON if it parses, else text. 'id="17"' gives text.""",
)
input_options = together(
    click.option("--input", "source", metavar="JSON|@FILE|-", help="The run's input, an object."),
    set_option,
    click.option("--key", metavar="KEY", help="Makes a repeat give the same run."),
)
_worker_options = together(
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
        help="How long a silent worker keeps its tasks.",
    ),
    click.option(
        "--grace",
        type=Duration(),
        default="25s",
        show_default=True,
        help="How long running tasks have after SIGINT or SIGTERM.",
    ),
    click.option("--queue", "queues", multiple=True, metavar="NAME", help="Serve this queue too."),
    click.option("--only-queues", is_flag=True, help="Take no task that names no queue."),
)


def worker_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Give a command the options of a worker, as one argument named `options`."""

    @_worker_options
    @functools.wraps(command)
    def run(**arguments: Any) -> Any:
        from ...application.worker.options import WorkerOptions

        given = {name: arguments.pop(name) for name in WorkerOptions.__dataclass_fields__}
        return command(options=WorkerOptions(**given), **arguments)

    return run
