"""Carries out a command's `--all`: it shows what matches, asks, and works on the action's run."""

from dataclasses import replace
from typing import Any

from ...application.bulk.commands import PreparedBulk
from ...application.bulk.requests import BulkRequest
from ...application.bulk.workflow import BulkReport
from ...application.queries.run_ref import RunRef
from ...domain.ids import BULK_WORKFLOW
from ...domain.statuses import RUN_ACTIVE, RUN_RETRYABLE, RunStatus
from ...domain.wording import count, listing
from .app import App
from .errors import EXIT_FAILED, EXIT_OK
from .filter_options import Bulk
from .options import wants_json
from .output import print_json, print_lines, print_message
from .questions import confirm
from .signals import on_stop_signal
from .views.bulk import bulk_lines
from .views.progress import progress_display
from .views.runs import run_table


async def prepare_bulk(app: App, bulk: Bulk, action: str, **options: Any) -> PreparedBulk:
    """Return an action with the runs that it would be for."""
    request = BulkRequest(action, options, bulk.rate)
    return await app.commands.bulk.prepare(
        request, await app.queries.selections.parse(bulk.filters)
    )


async def act_on_all(app: App, bulk: Bulk, action: str, **options: Any) -> int:
    """Carry out an action, and return the exit status."""
    prepared = await prepare_bulk(app, bulk, action, **options)
    if not prepared.runs:
        statuses = listing(sorted(prepared.request.statuses), conjunction="or")
        print_message(f"No run that is {statuses} matches.")
        if wants_json():
            print_json({"id": None} | BulkReport(action, runs=0).to_json())
        return EXIT_OK

    subject = count(len(prepared.runs), "run")
    is_all_shown = len(prepared.runs) == len(prepared.examples)
    print_message(f"{subject} to {action}{':' if is_all_shown else ', such as:'}")
    for line in run_table(prepared.examples):
        print_message(line)
    if action == "retry" and "unresolved" not in bulk.filters:
        await _warn_of_earlier_retries(app, bulk)
    if not bulk.yes:
        confirm(action, f"{subject} for good" if action == "erase" else subject)
    run = await app.commands.bulk.start(prepared, app.actor)
    print_message(f'This is run {run.id}. "wakeline cancel {run.id[:8]}" stops it.')
    return await work_on_bulk(app, run)


async def _warn_of_earlier_retries(app: App, bulk: Bulk) -> None:
    selections = app.queries.selections
    wanted = (await selections.parse(bulk.filters)).with_statuses(*RUN_RETRYABLE)
    unresolved = replace(wanted, unresolved=True)
    if retried := await selections.count(wanted) - await selections.count(unresolved):
        print_message(f"Retried before: {retried:,}. --unresolved leaves those out.")


async def is_bulk(app: App, run: RunRef) -> bool:
    """Return whether a run carries out a bulk action."""
    summary = await app.queries.search.summary(run.id)
    return summary is not None and summary.workflow == BULK_WORKFLOW


async def work_on_bulk(app: App, run: RunRef) -> int:
    """Work on the run of a bulk action until it ends, print its report, and return the status."""
    worker = app.services.new_bulk_worker()
    on_stop_signal(worker.stop)
    async with progress_display(app.queries) as show_progress:
        show_progress(run)
        await worker.finish_run(run.id)

    state = await app.queries.runs.state(run)
    if state.status is RunStatus.COMPLETED:
        return print_report(BulkReport(**state.output), run.id)
    if wants_json():
        print_json({"id": run.id, "status": state.status})
    cure = "retry" if state.ended_at else "resume"
    print_message(f'The action is {state.status}. "wakeline {cure} {run.id[:8]}" does the rest.')
    if state.status in RUN_ACTIVE:
        print_message(f'So does any live worker, unless you use "wakeline cancel {run.id[:8]}".')
    if state.error:
        print_message(str(state.error))
    return EXIT_FAILED


def print_report(report: BulkReport, run: str | None) -> int:
    """Print what an action did or, with no run, would do. Return the exit status."""
    if wants_json():
        print_json({"id": run} | report.to_json())
    else:
        print_lines(bulk_lines(report, is_dry_run=run is None))
    return EXIT_FAILED if report.refused else EXIT_OK
