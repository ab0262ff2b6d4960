"""The commands that start runs: `run`, `start` and `publish`."""

from contextlib import suppress
from typing import TYPE_CHECKING

import click

from ....domain.errors import StoreError
from ....domain.statuses import RUN_ACTIVE, RunStatus
from ..app import App, pass_app
from ..errors import EXIT_FAILED, EXIT_OK
from ..gc_tuning import tune_gc_for_work
from ..options import FILE, set_option, start_options, wants_json, worker_options
from ..output import print_json, print_line, print_message, print_record

if TYPE_CHECKING:
    from ....application.commands.start_options import StartOptions
    from ....application.worker.options import WorkerOptions
    from ....projections.run_state import RunSummary


@click.command("run")
@click.argument("file", type=FILE)
@start_options
@worker_options
@pass_app
async def run_here(
    app: App,
    file: str,
    source: str | None,
    pairs: tuple[str, ...],
    start: "StartOptions",
    options: "WorkerOptions",
) -> int:
    """Start a run, and work on it until it ends or pauses.

    After a crash, repeat the command with the same --key to continue the run.

    \b
    Example:
      wakeline run orders.yaml --input '{"sku": "A1"}' --key order-17
    """
    from ....application.queries.run_ref import RunRef
    from ...workflows.bundles import load_plan_and_bundle
    from ..inputs import read_input
    from ..signals import on_stop_signal
    from ..views.progress import progress_display
    from ..views.runs import state_lines

    values = read_input(source, pairs, app.settings.max_payload)
    plan, bundle = load_plan_and_bundle(file)
    await app.follow_configure()
    worker = app.services.new_worker(bundle, options)
    tune_gc_for_work()
    on_stop_signal(worker.stop)

    async with progress_display(app.queries) as show_progress:

        async def start_run() -> str:
            await app.commands.workflows.register_named_children(plan, bundle)
            started = await app.commands.starts.start(plan, values, app.actor, start)
            # If the key belongs to an archived run, this raises an error that names the archive.
            run = await app.queries.runs.find_stored(started.run.id)
            show_progress(run)
            return run.id

        run_id = await worker.finish(start_run)

    state = await app.queries.runs.state(RunRef(run_id))
    print_record(state, state_lines)
    if state.status in RUN_ACTIVE:
        next_step = "Repeat the command" if state.key else "Start a worker on the file"
        print_message(f"The run is not finished. {next_step} to carry it on.")
    return EXIT_OK if state.status is RunStatus.COMPLETED else EXIT_FAILED


@click.command()
@click.argument("workflow", metavar="FILE|NAME", type=FILE)
@start_options
@pass_app
async def start(
    app: App,
    workflow: str,
    source: str | None,
    pairs: tuple[str, ...],
    start: "StartOptions",
) -> None:
    """Start a run for workers to execute, and print its id.

    NAME is a workflow that a worker has registered.

    \b
    Example:
      wakeline start orders --set sku=A1 --set quantity=2
    """
    from ..inputs import read_input
    from ..references import find_plan

    values = read_input(source, pairs, app.settings.max_payload)
    plan = await find_plan(app.queries.workflows, workflow)
    await app.follow_configure()
    started = await app.commands.starts.start(plan, values, app.actor, start)
    run_id = started.run.id
    if not wants_json():
        print_line(run_id)
    elif summary := await _summary_of(app, run_id):
        print_json(summary.to_json())
    else:  # The key belongs to a run that has been archived, or that cannot be read here.
        print_json({"id": run_id, "workflow": plan.name})


async def _summary_of(app: App, run: str) -> "RunSummary | None":
    with suppress(StoreError):  # The start has succeeded, whatever the history database says.
        return await app.queries.search.find_summary(run)
    return None


@click.command()
@click.argument("name")
@click.argument("source", metavar="[JSON|@FILE|-]", required=False)
@set_option
@click.option("--key", metavar="KEY", help="For a day, a repeat with the same key is ignored.")
@pass_app
async def publish(
    app: App, name: str, source: str | None, pairs: tuple[str, ...], key: str | None
) -> None:
    """Publish an event, for the runs that wait for it or start on it.

    Its payload is an object.

    \b
    Example:
      wakeline publish order.paid --set order_id=17
    """
    from ..inputs import read_input

    payload = read_input(source, pairs, app.settings.max_payload)
    is_new = await app.commands.publications.publish(name, payload, app.actor, key)
    if wants_json():
        print_json({"event": name, "is_new": is_new})
    elif not is_new:
        print_message("That key has been published already.")


COMMANDS = [run_here, start, publish]
