"""The command `sources`, and its subcommands."""

from typing import TYPE_CHECKING

import click

from ....domain.wording import count
from ..app import App, pass_app
from ..options import wants_json
from ..output import print_json, print_line, print_lines, print_message, print_record

if TYPE_CHECKING:
    from ....projections.source_state import SourceState


@click.group(invoke_without_command=True)
@pass_app
async def sources(app: App) -> None:
    """List the sources of runs, or enable, disable, fire or backfill one.

    \b
    Example:
      wakeline sources
      wakeline sources fire nightly --title 'Once more'
    """
    _print_sources(await app.queries.sources.all())


@sources.command()
@click.argument("name")
@pass_app
async def enable(app: App, name: str) -> None:
    """Let a source look for work, starting now.

    \b
    Example:
      wakeline sources enable nightly
    """
    await app.commands.sources.set_enabled(name, enabled=True, actor=app.actor)
    _print_sources([await app.queries.sources.state(name)])


@sources.command()
@click.argument("name")
@pass_app
async def disable(app: App, name: str) -> None:
    """Stop a source from taking work. Work that it has stored is still started.

    \b
    Example:
      wakeline sources disable nightly
    """
    await app.commands.sources.set_enabled(name, enabled=False, actor=app.actor)
    _print_sources([await app.queries.sources.state(name)])


@sources.command()
@click.argument("name")
@pass_app
async def delete(app: App, name: str) -> None:
    """Delete a source. One that a file declares comes back with the next worker.

    \b
    Example:
      wakeline sources delete nightly
    """
    await app.commands.sources.delete(name, app.actor)
    if wants_json():
        print_json({"name": name, "deleted": True})


@sources.command()
@click.argument("name")
@click.option("--title", help="The work's title.")
@click.option("--body", help="The work's body.")
@pass_app
async def fire(app: App, name: str, title: str | None, body: str | None) -> None:
    """Give a source of any type one piece of work, and print the run's id.

    \b
    Example:
      wakeline sources fire nightly --title 'Once more'
    """
    run_id = await app.commands.source_work.fire(name, app.actor, title=title, body=body)
    if wants_json():
        print_json({"id": run_id})
    else:
        print_line(run_id)


@sources.command()
@click.argument("name")
@click.option("--from", "start", metavar="TIME", required=True, help="The first time, or 2d ago.")
@click.option("--to", "end", metavar="TIME", required=True, help="The last time. It is included.")
@pass_app
async def backfill(app: App, name: str, start: str, end: str) -> None:
    """Start a schedule's runs for times that have passed, each once.

    \b
    Example:
      wakeline sources backfill nightly --from 2030-01-01 --to 2030-01-08
    """
    report = await app.commands.backfill.backfill(name, start, end, app.actor)
    had_runs = report.ticks - len(report.runs)
    line = f"{count(len(report.runs), 'run')} added. {count(had_runs, 'time')} had one already."
    if not report.ticks:
        line = "The schedule has no tick in that time. A date alone stands for 00:00 UTC."
    print_record(report, lambda _: [line])


@sources.command()
@click.argument("name")
@pass_app
async def history(app: App, name: str) -> None:
    """Print a source's events.

    \b
    Example:
      wakeline sources history nightly
    """
    from ..views.events import event_line

    events = await app.queries.sources.history(name)
    if wants_json():
        print_json(*(event.to_json() for event in events))
    else:
        print_lines(event_line(event) for event in events)


def _print_sources(states: list["SourceState"]) -> None:
    from ..views.sources import source_table

    if wants_json():
        print_json(*(state.to_json() for state in states))
    elif states:
        print_lines(source_table(states))
    else:
        print_message('There are no sources. "serve" and "worker" load those of workflow.yaml.')


COMMANDS: list[click.Command] = [sources]
