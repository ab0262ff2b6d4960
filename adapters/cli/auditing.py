"""The commands that take histories out, check them, bring them in and follow them."""

import shutil
import sys
import tempfile
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ...domain.errors import InputError
from ...domain.times import parse_duration, parse_time
from ...domain.wording import count, listing
from .items import recorded
from .options import FILE, shared
from .output import Styled, say, show, show_json, show_json_text
from .session import answer, connected

if TYPE_CHECKING:
    from ...projections.audit.verification import Verification
    from ..api.async_client import AsyncClient
    from ..files.exports import ExportFile


@click.command()
@click.argument("runs", metavar="RUN...", nargs=-1)
@click.option("--all", "everything", is_flag=True, help="Every run of the namespace.")
@click.option("--since", metavar="TIME", help="With --all: runs active since a time, or 2h ago.")
@connected
async def export(
    client: "AsyncClient", runs: tuple[str, ...], everything: bool, since: str | None
) -> None:
    """Write runs as JSON Lines, with all that is needed to read them.

    \b
    Example:
      wakeline export last > run.jsonl
      wakeline export --all --since 2030-01-01 | gzip > january.jsonl.gz
    """
    from ...application.audit import exporting
    from ..api.recorded import Stored

    if bool(runs) == everything or (since and not everything):
        raise InputError("give either some runs, or --all with an optional --since.")
    moment = _moment(since) if since else None
    found = [await recorded(client, run) for run in runs]
    stored = [one.id for one in found if isinstance(one, Stored)]
    parts = [one.export() for one in found if not isinstance(one, Stored)]
    if stored or everything:
        parts.append(exporting.export(client._engine, None if everything else stored, moment))
    for part in parts:
        async for lines in part:
            show_json_text(lines)


def _moment(text: str) -> datetime:
    """Return a time, or that which lies a duration with a unit back."""
    with suppress(InputError):
        if text[-1].isalpha():
            return datetime.now(UTC) - timedelta(seconds=parse_duration(text))
    return parse_time(text)


@contextmanager
def _export_file(client: "AsyncClient", path: Path) -> Iterator["ExportFile"]:
    """Yield an export that can be read twice, even if it comes through a pipe."""
    from ..files.exports import ExportFile
    from ..files.text import open_file

    key = client._engine.store.audit_key
    if str(path) != "-" and (path.is_file() or not path.exists() or path.is_dir()):
        yield ExportFile(path, key)
        return
    with tempfile.TemporaryDirectory() as folder:
        with Path(folder, "export").open("wb") as copy:
            shutil.copyfileobj(sys.stdin.buffer if str(path) == "-" else open_file(path), copy)
        yield ExportFile(
            Path(folder, "export"), key, "standard input" if str(path) == "-" else str(path)
        )


@click.command("import")
@click.argument("file", type=FILE)
@connected
async def import_(client: "AsyncClient", file: str) -> int:
    """Verify an export, then store its runs.

    Hashes are kept, and a second import changes nothing. FILE may be - for standard input.

    \b
    Example:
      wakeline import run.jsonl --namespace investigation
    """
    with _export_file(client, Path(file)) as export_file:
        report = await client._import(export_file)
    imported = count(report.imported, "history", "histories")
    lines = [f"Imported {imported}; {report.unchanged:,} already here."]
    if report.paused:
        lines.append(f"Unfinished, and so paused: {listing(report.paused, 4)}.")
    answer(report, lambda _: lines)
    if report.conflicts:
        say(
            f"Left out, as another history has their id here: {listing(report.conflicts, 4)}. "
            "Import the file into another --namespace."
        )
    return int(bool(report.conflicts))


@click.command()
@click.argument("subject", metavar="RUN|FILE", required=False, type=FILE)
@click.option("--all", "everything", is_flag=True, help="Every run of the namespace.")
@click.option("--head", metavar="HASH", help="The hash that the run must end in.")
@connected
async def verify(
    client: "AsyncClient", subject: str | None, everything: bool, head: str | None
) -> int:
    """Check the hash chain and every transition; print the head hash.

    \b
    Example:
      wakeline verify last
      wakeline verify run.jsonl --head 9b1c…
    """
    if (subject is None) != everything or (head and everything):
        raise InputError("give either a RUN or FILE with an optional --head, or --all.")
    checked = faults = 0
    async for verdict in client.verify() if subject is None else _verdicts(client, subject, head):
        checked, faults = checked + 1, faults + (not verdict.ok)
        if shared("json"):
            show_json(verdict.to_json())
        elif verdict.ok:
            events = count(verdict.position, "event")
            show([[Styled("✓ ", "green"), f"{verdict.run}  {events}  head {verdict.head}"]])
        else:
            show([[Styled("✗ ", "red"), verdict.problem or ""]])
    if checked != 1 and not shared("json"):
        show([f"{count(checked, 'history', 'histories')} checked, {faults:,} bad."])
    return int(bool(faults))


async def _verdicts(
    client: "AsyncClient", subject: str, head: str | None
) -> AsyncIterator["Verification"]:
    from ..files.exports import parse_export_reference

    if named := (Path("-"), "") if subject == "-" else parse_export_reference(subject):
        with _export_file(client, named[0]) as file:
            pick = file.history("last").run if named[1] == "last" else named[1]
            for verdict in file.verify(pick, head):
                yield verdict
    else:
        yield await (await recorded(client, subject)).verify(head)


@click.command()
@click.option("--type", "types", multiple=True, metavar="TYPE", help="Only these, such as 'run.*'.")
@click.option(
    "--all", "everything", is_flag=True, help="Begin at the start, not at recent commits."
)
@click.option("--name", metavar="NAME", help="Go on from the durable cursor of this name.")
@click.option("--until-idle", is_flag=True, help="Stop on catching up.")
@connected
async def tail(
    client: "AsyncClient",
    types: tuple[str, ...],
    everything: bool,
    name: str | None,
    until_idle: bool,
) -> None:
    """Print the events of all runs as they happen.

    \b
    Example:
      wakeline tail --type task.failed --type 'run.*'
    """
    from ...application.audit import subscribing
    from .views import event_line

    wanted = subscribing.event_types(types or None)
    last = 0 if everything else subscribing.RECENT_COMMITS
    name = None if name is None else subscribing.subscriber_name(name)
    async for event in subscribing.subscribe(client._engine, name, wanted, until_idle, last):
        if shared("json"):
            show_json(event.to_json())
        else:
            show([[Styled(f"{event.run[:8]} ", "dim"), *event_line(event, 16)]])


@click.command()
@click.argument("name")
@connected
async def unsubscribe(client: "AsyncClient", name: str) -> None:
    """Drop a subscriber's cursor, so that it holds back no archiving.

    \b
    Example:
      wakeline unsubscribe old-report
    """
    await client.unsubscribe(name)
    if shared("json"):
        show_json({"unsubscribed": name})


COMMANDS = [export, import_, verify, tail, unsubscribe]
