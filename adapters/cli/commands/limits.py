"""The command `limits`, and its subcommands."""

from typing import TYPE_CHECKING

import click

from ..app import App, pass_app
from ..options import wants_json
from ..output import print_json, print_lines, print_message

if TYPE_CHECKING:
    from ....application.queries.limits import LimitState


@click.group(invoke_without_command=True)
@pass_app
async def limits(app: App) -> None:
    """List the limits with their holders and waiters, or change one.

    \b
    Example:
      wakeline limits
      wakeline limits set payments --concurrency 2
    """
    _print_limits(await app.queries.limits.all())


@limits.command("set")
@click.argument("name")
@click.option("--concurrency", type=click.IntRange(min=1), metavar="N", help="How many at once.")
@click.option("--rate", metavar="RATE", help="How many starts in a period, such as 10/s.")
@pass_app
async def set_limit(app: App, name: str, concurrency: int | None, rate: str | None) -> None:
    """Override what the workflows declare, until it is reset.

    \b
    Example:
      wakeline limits set payments --concurrency 2 --rate 5/s
    """
    await app.commands.limits.set(name, app.actor, concurrency=concurrency, rate=rate)
    _print_limits([await app.queries.limits.named(name)])


@limits.command()
@click.argument("name")
@pass_app
async def reset(app: App, name: str) -> None:
    """Let the declared bounds hold again.

    \b
    Example:
      wakeline limits reset payments
    """
    await app.commands.limits.reset(name, app.actor)
    _print_limits([limit for limit in await app.queries.limits.all() if limit.name == name])


def _print_limits(states: "list[LimitState]") -> None:
    from ..views.operations import limit_lines

    if wants_json():
        print_json(*(state.to_json() for state in states))
    elif states:
        print_lines(limit_lines(states))
    else:
        print_message("No registered workflow has such a limit.")


COMMANDS: list[click.Command] = [limits]
