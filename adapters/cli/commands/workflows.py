"""The command `workflows`, and its subcommands."""

from typing import TYPE_CHECKING

import click

from ..app import App, pass_app
from ..options import wants_json
from ..output import print_json, print_line, print_lines, print_message

if TYPE_CHECKING:
    from ....application.queries.definitions import DefinitionSummary


@click.group(invoke_without_command=True)
@pass_app
async def workflows(app: App) -> None:
    """List the definitions in use, with their workers and runs.

    The code of a definition may go once it is not current and has no unfinished run.

    \b
    Example:
      wakeline workflows
      wakeline workflows show orders
    """
    _print_definitions(await app.queries.definitions.in_use())


@workflows.command()
@click.argument("name")
@pass_app
async def show(app: App, name: str) -> None:
    """List every definition that a workflow has had, newest first.

    \b
    Example:
      wakeline workflows show orders
    """
    _print_definitions(await app.queries.definitions.of_workflow(name))


@workflows.command()
@click.argument("name")
@pass_app
async def pause(app: App, name: str) -> None:
    """Begin none of a workflow's tasks. Starts are accepted, and wait.

    \b
    Example:
      wakeline workflows pause orders
    """
    await app.commands.workflows.pause(name, app.actor)
    _print_state(name, is_paused=True)


@workflows.command()
@click.argument("name")
@pass_app
async def resume(app: App, name: str) -> None:
    """Let a paused workflow go on.

    \b
    Example:
      wakeline workflows resume orders
    """
    await app.commands.workflows.resume(name)
    _print_state(name, is_paused=False)


@workflows.command()
@click.argument("name")
@pass_app
async def remove(app: App, name: str) -> None:
    """Forget a workflow whose code has gone, with its schedule and its "on".

    Its runs stay as they are.

    \b
    Example:
      wakeline workflows remove orders
    """
    await app.commands.workflows.require_removable(name)
    await app.commands.sources.delete_schedule(name, app.actor)
    await app.commands.workflows.unregister(name)
    if wants_json():
        print_json({"name": name, "removed": True})


def _print_state(name: str, is_paused: bool) -> None:
    if wants_json():
        print_json({"name": name, "paused": is_paused})
    else:
        print_line(
            f"{name} is paused. Its running tasks finish." if is_paused else f"{name} goes on."
        )


def _print_definitions(definitions: "list[DefinitionSummary]") -> None:
    from ..views.workflows import definition_table

    if wants_json():
        print_json(*(definition.to_json() for definition in definitions))
    elif definitions:
        print_lines(definition_table(definitions))
    else:
        print_message("There are no workflows. A worker registers those of its files.")


COMMANDS: list[click.Command] = [workflows]
