"""The commands that only read runs."""

from typing import TYPE_CHECKING

import click

from .options import Duration, shared
from .output import say, show, show_json, show_json_text
from .session import connected, run_id

if TYPE_CHECKING:
    from ..wiring import Connection

_ROWS_FOR_PEOPLE = 20


@click.command("show")
@click.argument("run")
@click.option("--all", "every_task", is_flag=True, help="List every task, even of a large run.")
@connected
async def show_run(connection: "Connection", run: str, every_task: bool) -> None:
    """Print where a run stands.

    \b
    Example:
      wakeline show last
    """
    from ...projections.state import state_of
    from .views import show_state

    fold = await connection.engine.reader.fold(await run_id(connection, run))
    show_state(state_of(fold), every_task)


@click.command()
@click.argument("run")
@click.option("--timeout", type=Duration(), help="Give up after this long. The run goes on.")
@connected
async def wait(connection: "Connection", run: str, timeout: float | None) -> int:
    """Wait until a run has ended, and print its state.

    \b
    Example:
      wakeline wait 3f9a --timeout 5m
    """
    from ...domain.errors import WaitTimeoutError
    from ...projections.state import state_of
    from .progress import progress
    from .views import show_state

    engine, run = connection.engine, await run_id(connection, run)
    if (summary := await engine.reader.summary(run)) and summary.status == "paused":
        say(f'The run is paused, and goes on only after "wakeline resume {run[:8]}".')
    try:
        async with progress(engine, run):
            state = state_of(await engine.reader.wait(run, timeout))
    except WaitTimeoutError:
        show_state(state_of(await engine.reader.fold(run)))
        raise
    show_state(state)
    return int(state.status != "completed")


@click.command()
@click.argument("run")
@click.option("--follow", "-f", is_flag=True, help="Go on printing until the run has ended.")
@connected
async def history(connection: "Connection", run: str, follow: bool) -> None:
    """Print a run's events.

    \b
    Example:
      wakeline history last --follow
    """
    from ...domain import events
    from .views import event_line

    reader, run = connection.engine.reader, await run_id(connection, run)
    width = 0
    async for page in reader.follow(run) if follow else reader.pages(run):
        if shared("json"):
            show_json_text(events.event_line(run, event) for event in page)
        else:
            width = max(width, *(len(event.task) for event in page))
            show(event_line(events.open_event(run, event), width) for event in page)


@click.command()
@click.option("--workflow", metavar="NAME", help="Only runs of this workflow.")
@click.option("--status", metavar="STATUS", help="Only runs that are pending, running, failed, …")
@click.option(
    "--limit",
    type=click.IntRange(min=0),
    metavar="N",
    help=f"At most so many. Default: {_ROWS_FOR_PEOPLE}, or all with --json.",
)
@connected
async def runs(
    connection: "Connection", workflow: str | None, status: str | None, limit: int | None
) -> None:
    """List runs, newest first.

    \b
    Example:
      wakeline runs --workflow orders --status failed
    """
    from .views import run_lines

    engine = connection.engine
    await engine.open()
    if shared("json"):
        async for row in engine.reader.newest(workflow, status, limit):
            show_json(row.to_json())
        return
    most = _ROWS_FOR_PEOPLE if limit is None else limit
    rows = [row async for row in engine.reader.newest(workflow, status, most + 1)]
    if rows:
        show(run_lines(rows[:most]))
    else:
        say("No run matches." if workflow or status else 'No runs yet. Try "wakeline run FILE".')
    if len(rows) > most:
        say("There are more. --limit shows them.")


COMMANDS = [show_run, wait, history, runs]
