"""The commands that look after the store."""

from itertools import islice
from typing import TYPE_CHECKING

import click

from ...domain.wording import count
from .options import Duration, shared
from .output import Styled, say, show, show_json, table
from .session import connected

if TYPE_CHECKING:
    from ..api.async_client import AsyncClient

_MOST_LEFT = 20
_MARKS = {
    "ok": Styled("✓", "green"),
    "warning": Styled("!", "yellow"),
    "problem": Styled("✗", "red"),
}


@click.command()
@connected
async def doctor(client: "AsyncClient") -> int:
    """Check the store, its workers and its backlog.

    It exits with 1 if it finds a problem. A warning does not change the exit status.

    \b
    Example:
      wakeline doctor --url redis://127.0.0.1:6379
    """
    from ...application.doctor import examine

    await client._engine.open()
    report = await examine(client._engine, client._connection.store)
    if shared("json"):
        show_json(report.to_json())
        return int(not report.ok)
    for server in dict.fromkeys(finding.server for finding in report.checks):
        rows: list[tuple[str | Styled, ...]] = []
        for finding in (one for one in report.checks if one.server == server):
            rows.append((_MARKS[finding.level], finding.check, finding.detail))
            rows += [("", "", Styled(finding.cure, "dim"))] if finding.cure else []
        title = (
            f"Server {server}" if server else f"Namespace {client._connection.settings.namespace}"
        )
        show([Styled(title, "bold"), *table(rows)])
    return int(not report.ok)


@click.command()
@connected
async def rebuild(client: "AsyncClient") -> int:
    """Make the queues, timers and indexes again from the events.

    Stop the workers first. No event is changed.

    \b
    Example:
      wakeline rebuild
    """
    await client._engine.open()
    if workers := await client._connection.store.leases.live():
        say(
            f"{count(len(workers), 'worker')} may still be running. If so, subscribers can get "
            "events out of order until you stop them and rebuild again."
        )
    report = await client.rebuild()
    for damage in report.damaged:
        say(damage)
    if shared("json"):
        show_json(report.to_json())
    else:
        show([f"Rebuilt {count(report.runs, 'run')}, {report.unfinished:,} of them unfinished."])
    return int(bool(report.damaged))


@click.command()
@click.option(
    "--older-than", type=Duration(), required=True, help="How long ago a run must have ended."
)
@click.option("--to", "folder", metavar="DIR", required=True, help="Where the files go.")
@connected
async def archive(client: "AsyncClient", older_than: float, folder: str) -> None:
    """Move ended runs out of Redis, into compressed exports.

    A run is deleted only after its copy is on disk and verified. Its start key stays taken.

    \b
    Example:
      wakeline archive --older-than 30d --to /var/archive/wakeline
    """
    report = await client.archive(older_than=older_than, to=folder)
    if shared("json"):
        show_json(report.to_json())
        return
    show([f"Archived {count(report.runs, 'run')}.", *(f"  {file}" for file in report.files)])
    show(f"Left {run}: {why}." for run, why in islice(report.left.items(), _MOST_LEFT))
    if len(report.left) > _MOST_LEFT:
        show([f"Left {len(report.left) - _MOST_LEFT:,} more. --json lists them."])


COMMANDS = [doctor, archive, rebuild]
