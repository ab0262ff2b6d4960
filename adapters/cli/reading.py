"""The commands that only read runs."""

from contextlib import nullcontext
from typing import TYPE_CHECKING

import click

from ...domain.statuses import RunStatus
from .options import Duration, at_option, offering, run_argument, shared
from .output import say, show, show_json, show_json_text
from .session import answer, connected

if TYPE_CHECKING:
    from ..api.async_client import AsyncClient

_ROWS_FOR_PEOPLE = 20


@click.command("show")
@run_argument
@at_option
@click.option("--task", metavar="TASK", help="One task: its context, arguments and attempts.")
@click.option("--all", "every_task", is_flag=True, help="List every task, even of a large run.")
@connected
async def show_run(
    client: "AsyncClient", run: str, at: str | None, task: str | None, every_task: bool
) -> None:
    """Print where a run stands, now or at any moment.

    \b
    Example:
      wakeline show last
      wakeline show last --at 14 --task charge
    """
    from .travel_views import detail_lines
    from .views import show_state

    found = await client.get(run)
    if task is None:
        show_state(await found.state(at), every_task)
    else:
        answer(await found.task(task, at), detail_lines)


@click.command()
@run_argument
@click.option("--timeout", type=Duration(), help="Give up after this long. The run goes on.")
@connected
async def wait(client: "AsyncClient", run: str, timeout: float | None) -> int:
    """Wait until a run has ended, and print its state.

    \b
    Example:
      wakeline wait 3f9a --timeout 5m
    """
    from ...domain.errors import WaitTimeoutError
    from ..api.recorded import Stored
    from .progress import progress
    from .views import show_state

    engine, found = client._engine, await client.get(run)
    is_stored = isinstance(found._recorded, Stored)
    if is_stored and (row := await engine.reader.summary(found.id)) and row.status == "paused":
        say(f'The run is paused, and goes on only after "wakeline resume {found.id[:8]}".')
    try:
        async with progress(engine, found.id) if is_stored else nullcontext():
            state = await found.wait(timeout)
    except WaitTimeoutError:
        show_state(await found.state())
        raise
    show_state(state)
    return int(state.status != "completed")


@click.command()
@click.argument("run", metavar="RUN|ITEM")
@click.option("--follow", "-f", is_flag=True, help="Go on printing until the run has ended.")
@connected
async def history(client: "AsyncClient", run: str, follow: bool) -> None:
    """Print the events of a run, an item, or all items.

    \b
    Example:
      wakeline history last --follow
    """
    from ...domain import events
    from .items import names_items, recorded
    from .views import event_line

    item, width = run.strip().upper() if names_items(run) else None, 0
    if item and item != "ITEMS":
        await client.item_history(item)
    found = await recorded(client, run)
    run = found.id
    async for whole in found.pages(follow):
        if not (page := [one for one in whole if item in (None, "ITEMS", one.task)]):
            continue
        if shared("json"):
            show_json_text(events.event_line(run, event) for event in page)
        else:
            width = max(width, *(len(event.task) for event in page))
            show(event_line(events.decode_event(run, event), width) for event in page)


@click.command()
@click.option("--workflow", metavar="NAME", help="Only runs of this workflow.")
@click.option(
    "--status",
    metavar="STATUS",
    shell_complete=offering(*map(str, RunStatus)),
    help="Only runs that are pending, running, failed, …",
)
@click.option(
    "--limit",
    type=click.IntRange(min=0),
    metavar="N",
    help=f"At most so many. Default: {_ROWS_FOR_PEOPLE}, or all with --json.",
)
@connected
async def runs(
    client: "AsyncClient", workflow: str | None, status: str | None, limit: int | None
) -> None:
    """List runs, newest first.

    \b
    Example:
      wakeline runs --workflow orders --status failed
    """
    from .views import run_lines

    engine = client._engine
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
