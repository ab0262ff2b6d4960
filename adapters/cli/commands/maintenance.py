"""The commands that maintain the store: `doctor`, `archive` and `rebuild`."""

from functools import partial
from pathlib import Path

import click

from ....domain.wording import count
from ..app import App, pass_app
from ..errors import EXIT_FAILED, EXIT_OK
from ..options import Duration
from ..output import print_message, print_record


@click.command()
@click.option(
    "--repair",
    is_flag=True,
    help="If the embedded server's file is damaged, save a copy and cut it at the damage.",
)
@pass_app
async def doctor(app: App, repair: bool) -> int:
    """Check the store, its workers and its backlog.

    The exit status is 1 if there is a problem. A warning does not change it.

    \b
    Example:
      wakeline doctor --url redis://127.0.0.1:6379
    """
    from ...wiring.services import repair_embedded_store
    from ..views.maintenance import health_lines, repair_lines

    if repair:
        if repaired := repair_embedded_store(app.settings):
            print_record(repaired, repair_lines)
            return EXIT_OK
        print_message("The append-only file has no damage that cutting it would mend.")
    report = await app.queries.health.report()
    print_record(report, partial(health_lines, namespace=app.settings.namespace))
    return EXIT_OK if report.ok else EXIT_FAILED


@click.command()
@click.option(
    "--older-than", type=Duration(), required=True, help="How long ago a run must have ended."
)
@click.option("--to", "folder", metavar="DIR", required=True, help="The folder for the exports.")
@pass_app
async def archive(app: App, older_than: float, folder: str) -> None:
    """Move ended runs out of Redis, into compressed exports.

    A run is deleted only after its copy is on disk and verified. Its start key stays taken.

    \b
    Example:
      wakeline archive --older-than 30d --to /var/archive/wakeline
    """
    from ..views.maintenance import archive_lines

    print_record(await app.commands.archive.archive(older_than, Path(folder)), archive_lines)


@click.command()
@pass_app
async def rebuild(app: App) -> int:
    """Rebuild the queues, timers and indexes from the events.

    Stop the workers first. No event is changed.

    \b
    Example:
      wakeline rebuild
    """
    from ..views.maintenance import rebuild_lines

    if workers := await app.queries.health.workers():
        print_message(
            f"{count(len(workers), 'worker')} may still be running. If so, subscribers can get "
            "events out of order until you stop them and rebuild again."
        )
    report = await app.commands.rebuild.rebuild(app.actor)
    for problem in report.damaged:
        print_message(problem)
    print_record(report, rebuild_lines)
    return EXIT_FAILED if report.damaged else EXIT_OK


COMMANDS = [doctor, archive, rebuild]
