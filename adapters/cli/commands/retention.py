"""The commands that keep and forget: `retain`, `backup`, `restore` and `erase`."""

from pathlib import Path

import click

from ....domain.wording import count, listing
from ..app import App, pass_app
from ..errors import EXIT_FAILED, EXIT_OK
from ..filter_options import Bulk, FilteredCommand, bulk_options, require_run_or_all
from ..gc_tuning import tune_gc_for_work
from ..options import FILE
from ..output import print_message, print_record
from ..questions import confirm

_MAX_RUNS_LISTED = 4


@click.command()
@click.option("--once", is_flag=True, help="Stop once all that is due has been done.")
@click.option(
    "--adopt",
    is_flag=True,
    help="First make this database, or none, the namespace's. What only the old one has is lost.",
)
@pass_app
async def retain(app: App, once: bool, adopt: bool) -> None:
    """Copy to the history database, and move ended runs out of Redis.

    Workers do this too. It also deletes what the retention policy no longer keeps.

    \b
    Example:
      wakeline retain --once --history-url sqlite:///history.db
    """
    import anyio

    from ....application.concurrency import race
    from ..signals import on_stop_signal
    from ..views.retention import retained_lines

    retention = app.commands.retention
    tune_gc_for_work()
    if adopt:
        await retention.adopt()
    if app.settings.history is None:
        print_message("WAKELINE_HISTORY_URL names no database, so nothing is copied.")
    if once:
        print_record(await retention.run_once(), retained_lines)
        return
    await retention.check()
    stop = anyio.Event()
    on_stop_signal(stop.set)
    await race(retention.run, stop.wait)
    await retention.finish_share()


@click.command()
@click.argument("file", type=FILE)
@click.option("--secrets", is_flag=True, help="Include the secrets of webhooks.")
@pass_app
async def backup(app: App, file: str, secrets: bool) -> int:
    """Write all of the namespace to one file, while it runs.

    \b
    Example:
      wakeline backup monday.backup
    """
    from ..views.retention import backup_lines

    report = await app.commands.backup.backup(Path(file), secrets)
    for problem in report.damaged:
        print_message(problem)
    print_record(report, backup_lines)
    return EXIT_FAILED if report.damaged else EXIT_OK


@click.command()
@click.argument("file", type=FILE, required=False)
@click.option("--from-history", is_flag=True, help="Restore a lost Redis from the database.")
@click.option("--resume", is_flag=True, help="Let the unfinished runs and the sources go on.")
@pass_app
async def restore(app: App, file: str | None, from_history: bool, resume: bool) -> int:
    """Fill an empty namespace from a backup or the history database.

    Unfinished runs arrive paused and sources disabled. --resume lets them go on: at once or, by
    itself, later.

    \b
    Example:
      wakeline restore monday.backup
      wakeline restore --from-history --resume
    """
    from ..views.retention import restore_lines

    path = None if file is None else Path(file)
    report = await app.commands.restore.restore(path, from_history, resume, app.actor)
    for problem in report.damaged:
        print_message(problem)
    print_record(report, restore_lines)
    return EXIT_FAILED if report.damaged else EXIT_OK


@click.command(cls=FilteredCommand)
@click.argument("runs", metavar="RUN...", nargs=-1)
@click.option("--reason", metavar="TEXT", required=True, help="Why. It is kept for good.")
@bulk_options()
@pass_app
async def erase(app: App, runs: tuple[str, ...], reason: str, bulk: Bulk) -> int:
    """Remove the data of ended runs from both stores, for good.

    Their children go too. Their ids, workflows, times and head hashes remain.

    \b
    Example:
      wakeline erase 5f3a --reason "request 2041"
      wakeline erase --all --where customer=c-17 --reason "request 2041"
    """
    from ..bulk import act_on_all
    from ..views.retention import erase_lines

    require_run_or_all(runs, bulk.all_runs)
    if not runs:
        return await act_on_all(app, bulk, "erase", reason=reason)
    ids = [(await app.queries.runs.find_stored(run)).id for run in runs]
    if not bulk.yes and (family := await app.commands.erase.preview(ids, reason)):
        confirm(
            "erase", f"{count(len(family), 'run')} for good: {listing(family, _MAX_RUNS_LISTED)}"
        )
    print_record(await app.commands.erase.erase(ids, reason, app.actor), erase_lines)
    return EXIT_OK


COMMANDS = [retain, backup, restore, erase]
