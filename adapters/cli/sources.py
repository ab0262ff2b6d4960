"""The commands that list and steer sources."""

from typing import TYPE_CHECKING

import click

from .options import shared
from .output import Styled, say, show, show_json, table
from .session import connected

if TYPE_CHECKING:
    from ...application.sources.registry import SourceState
    from ..api.async_client import AsyncClient

_HEADING = ("SOURCE", "TYPE", "WORKFLOW", "STATE", "NEXT", "WAITING", "LAST RUN", "LAST ERROR")


def _row(source: "SourceState", due: str) -> list[str | Styled]:
    state = "enabled" if source.enabled else Styled("disabled", "dim")
    last = ((source.last_run or "")[:8], Styled(source.last_error or "", "red"))
    return [source.name, source.type, source.workflow, state, due, str(source.waiting or ""), *last]


def _show(states: list["SourceState"]) -> None:
    from .views import moment

    if shared("json"):
        show_json(*(state.to_json() for state in states))
        return
    rows = [_row(one, moment(one.next_time) if one.next_time else "") for one in states]
    if rows:
        show(table(rows, _HEADING))
    else:
        say('There are no sources. "serve" and "worker" load those of workflow.yaml.')


@click.group(invoke_without_command=True)
@connected
async def sources(client: "AsyncClient") -> None:
    """List what starts runs; or enable, disable or fire a source.

    \b
    Example:
      wakeline sources
      wakeline sources fire nightly --title 'Once more'
    """
    if not click.get_current_context().invoked_subcommand:
        registry = client._engine.sources
        _show([registry.state_of(one) for one in await registry.all() if one.exists])


async def _switch(client: "AsyncClient", name: str, enabled: bool) -> None:
    registry = client._engine.sources
    await registry.switch(name, enabled)
    _show([registry.state_of(await registry.get(name))])


@sources.command()
@click.argument("name")
@connected
async def enable(client: "AsyncClient", name: str) -> None:
    """Let a source look for work, from now on.

    \b
    Example:
      wakeline sources enable nightly
    """
    await _switch(client, name, True)


@sources.command()
@click.argument("name")
@connected
async def disable(client: "AsyncClient", name: str) -> None:
    """Stop a source from taking work. What it has stored is still started.

    \b
    Example:
      wakeline sources disable nightly
    """
    await _switch(client, name, False)


@sources.command()
@click.argument("name")
@click.option("--title", help="The work's title.")
@click.option("--body", help="The work's body.")
@connected
async def fire(client: "AsyncClient", name: str, title: str | None, body: str | None) -> None:
    """Give a source of any type one piece of work, and print its run's id.

    \b
    Example:
      wakeline sources fire nightly --title 'Once more'
    """
    from ...application.sources.starting import fire_now

    run = await fire_now(client._engine, name, title, body, {})
    if shared("json"):
        show_json({"id": run})
    else:
        show([run])


@sources.command()
@click.argument("name")
@connected
async def history(client: "AsyncClient", name: str) -> None:
    """Print a source's events.

    \b
    Example:
      wakeline sources history nightly
    """
    from .views import event_line

    events = await client._engine.sources.history(name)
    if shared("json"):
        show_json(*(event.to_json() for event in events))
    else:
        show(map(event_line, events))


COMMANDS: list[click.Command] = [sources]
