"""The commands that export, import, verify and attest to histories."""

import shutil
import sys
import tempfile
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ....domain.errors import InputError
from ....domain.times import parse_time_or_age
from ....domain.wording import count, listing
from ..app import App, pass_app
from ..errors import EXIT_FAILED, EXIT_OK
from ..filter_options import FilteredCommand, filter_options
from ..options import FILE, wants_json
from ..output import print_json, print_json_lines, print_line, print_message, print_record

if TYPE_CHECKING:
    from ....projections.audit.verification import Verification

_STANDARD_INPUT = Path("-")
_MAX_CONFLICTS_LISTED = 4


@click.command(cls=FilteredCommand)
@click.argument("runs", metavar="RUN...", nargs=-1)
@click.option(
    "--all", "all_runs", is_flag=True, help="Export every run, or all that pass the filters."
)
@click.option(
    "--since", metavar="TIME", help="With --all: runs active since a time, or a duration ago (2h)."
)
@filter_options("--since")
@pass_app
async def export(
    app: App, runs: tuple[str, ...], all_runs: bool, since: str | None, filters: dict[str, Any]
) -> None:
    """Print runs as JSON Lines, with their children and definitions.

    \b
    Example:
      wakeline export last > run.jsonl
      wakeline export --all --since 2030-01-01 | gzip > january.jsonl.gz
    """
    from ..references import find_stream

    if all_runs and not runs:
        moment = parse_time_or_age(since, datetime.now(UTC)) if since else None
        chunks = app.queries.audit.export_all(moment, await app.queries.selections.parse(filters))
    elif runs and not (all_runs or since or filters):
        streams = [await find_stream(app.queries.runs, run) for run in runs]
        chunks = app.queries.audit.export(streams)
    else:
        raise InputError("give either some runs, or --all with an optional --since and filters.")
    async for lines in chunks:
        print_json_lines(lines)


@click.command("import")
@click.argument("file", type=FILE)
@pass_app
async def import_(app: App, file: str) -> int:
    """Verify an export, then store its runs.

    Hashes are kept, and a second import changes nothing. FILE may be - for standard input.

    \b
    Example:
      wakeline import run.jsonl --namespace investigation
    """
    from ..views.audit import import_lines

    with _as_regular_file(Path(file)) as (path, name):
        report = await app.commands.imports.import_file(path, app.actor, name)
    print_record(report, import_lines)
    if not report.conflicts:
        return EXIT_OK
    conflicts = listing(report.conflicts, _MAX_CONFLICTS_LISTED)
    print_message(
        f"Left out, as another history, or an erased one, has their id here: {conflicts}. "
        "Import the file into another --namespace."
    )
    return EXIT_FAILED


@click.command()
@click.argument("subject", metavar="RUN|FILE", required=False, type=FILE)
@click.option("--all", "all_runs", is_flag=True, help="Verify every run of the namespace.")
@click.option("--head", metavar="HASH", help="The hash that the run's last event must have.")
@click.option("--attestation", metavar="N:HASH", help='With --all: what "attest" once printed.')
@pass_app
async def verify(
    app: App, subject: str | None, all_runs: bool, head: str | None, attestation: str | None
) -> int:
    """Check the hash chain and every transition; print the head hash.

    \b
    Example:
      wakeline verify last
      wakeline verify run.jsonl --head 9b1c…
    """
    from ..views.audit import verification_lines

    if all_runs and subject is None and not head:
        results = app.queries.verification.verify_all(attestation)
    elif subject is not None and not all_runs and attestation is None:
        results = _verify_run_or_file(app, subject, head)
    else:
        raise InputError(
            "give either a RUN or FILE with an optional --head, "
            "or --all with an optional --attestation."
        )
    checked = 0
    failed = 0
    async for result in results:
        print_record(result, verification_lines)
        checked += result.run is not None or not attestation
        if not result.ok:
            failed += 1
    if checked != 1 and not wants_json():
        print_line(f"{count(checked, 'history', 'histories')} checked, {failed:,} bad.")
    return EXIT_FAILED if failed else EXIT_OK


async def _verify_run_or_file(
    app: App, subject: str, head: str | None
) -> AsyncIterator["Verification"]:
    from ...files.exports import parse_export_reference
    from ..references import find_stream

    location = (_STANDARD_INPUT, "") if subject == "-" else parse_export_reference(subject)
    if location is None:
        stream = await find_stream(app.queries.runs, subject)
        yield await app.queries.verification.verify(stream, head)
        return
    file, run = location
    with _as_regular_file(file) as (path, name):
        for result in app.queries.verification.verify_file(path, run, head, name):
            yield result


@contextmanager
def _as_regular_file(path: Path) -> Iterator[tuple[Path, str]]:
    """Yield a path that can be read twice, and the name that messages should use for it.

    Standard input and pipes can be read only once, so they are copied to a temporary file.
    """
    from ...files.text import open_file

    is_standard_input = path == _STANDARD_INPUT
    # A missing file or a folder is passed on, so that the reader of exports reports it.
    if not is_standard_input and (path.is_file() or path.is_dir() or not path.exists()):
        yield path, str(path)
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "export")
        source = sys.stdin.buffer if is_standard_input else open_file(path)
        with copy.open("wb") as destination:
            shutil.copyfileobj(source, destination)
        name = "standard input" if is_standard_input else str(path)
        yield copy, name


@click.command()
@pass_app
async def attest(app: App) -> None:
    """Print one hash that covers every run that has ended.

    Keep it where no writer can change it, for "verify --all --attestation".

    \b
    Example:
      wakeline attest >> /mnt/ledger/attestations
    """
    attestation = await app.queries.verification.attest()
    if wants_json():
        runs, _, digest = attestation.partition(":")
        print_json({"attestation": attestation, "runs": int(runs), "hash": digest})
    else:
        print_line(attestation)


COMMANDS = [export, import_, verify, attest]
