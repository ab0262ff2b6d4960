"""The commands that control one run or many: `pause`, `resume`, `cancel`, `signal`, `migrate`."""

from typing import TYPE_CHECKING, Any

import click

from ....domain.errors import InputError
from ..app import App, pass_app
from ..errors import EXIT_OK
from ..filter_options import Bulk, FilteredCommand, bulk_options, require_run_or_all
from ..options import FILE, optional_run_argument, set_option
from ..output import print_record

if TYPE_CHECKING:
    from ....application.queries.run_ref import RunRef

_BEING_CANCELLED = "unwinding or compensating, and will then be cancelled. --force ends it now"


@click.command(cls=FilteredCommand)
@optional_run_argument
@bulk_options()
@pass_app
async def pause(app: App, run: str | None, bulk: Bulk) -> int:
    """Start no more of a run's tasks. Running ones finish.

    \b
    Example:
      wakeline pause last
      wakeline pause --all --where shop=eu
    """
    require_run_or_all(run, bulk.all_runs)
    if not run:
        return await _act_on_all(app, bulk, "pause")
    run_ref = await app.queries.runs.find(run)
    await app.commands.runs.pause(run_ref, app.actor)
    return await _print_status(app, run_ref)


@click.command(cls=FilteredCommand)
@optional_run_argument
@click.option("--retry", is_flag=True, help="Retry the tasks that failed at or during the pause.")
@bulk_options()
@pass_app
async def resume(app: App, run: str | None, retry: bool, bulk: Bulk) -> int:
    """Let workers continue a paused run.

    If the run is a bulk action that was interrupted, this command carries it on itself.

    \b
    Example:
      wakeline resume last --retry
    """
    from ..bulk import is_bulk, work_on_bulk

    require_run_or_all(run, bulk.all_runs)
    if not run:
        return await _act_on_all(app, bulk, "resume", retry=retry)
    run_ref = await app.queries.runs.find(run)
    await app.commands.runs.resume(run_ref, app.actor, retry=retry)
    if await is_bulk(app, run_ref):
        return await work_on_bulk(app, run_ref)
    return await _print_status(app, run_ref)


@click.command(cls=FilteredCommand)
@optional_run_argument
@click.option("--force", is_flag=True, help="End it at once, without its compensations.")
@bulk_options()
@pass_app
async def cancel(app: App, run: str | None, force: bool, bulk: Bulk) -> int:
    """Interrupt a run's tasks, and end it.

    If its workflow has "cancel" in compensate_on, it ends once workers have compensated it.
    With --force, a run whose history is damaged is set aside.

    \b
    Example:
      wakeline cancel 3f9a
      wakeline cancel --all --workflow orders --until 7d
    """
    require_run_or_all(run, bulk.all_runs)
    if not run:
        return await _act_on_all(app, bulk, "cancel", force=force)
    run_ref = await app.queries.runs.find(run)
    if damaged := await app.commands.runs.cancel(run_ref, app.actor, force=force):
        line = f"Run {damaged.id} is damaged, and has been set aside as {damaged.set_aside_as}."
        print_record(damaged, lambda _: [line])
        return EXIT_OK
    state = await app.queries.runs.state(run_ref)
    status = state.status if state.ended_at else _BEING_CANCELLED
    print_record(state, lambda state: [f"Run {state.id} is {status}."])
    return EXIT_OK


@click.command(cls=FilteredCommand)
@optional_run_argument
@click.argument("name", required=False, metavar="NAME")
@click.option("--input", "source", metavar="JSON|@FILE|-", help="The payload: any JSON value.")
@set_option
@click.option("--key", metavar="KEY", help="A repeat with the same key is ignored.")
@click.option("--task", metavar="TASK", help="Which of several waiting tasks it is for.")
@bulk_options("--key")
@pass_app
async def signal(
    app: App,
    run: str | None,
    name: str | None,
    source: str | None,
    pairs: tuple[str, ...],
    key: str | None,
    task: str | None,
    bulk: Bulk,
) -> int:
    """Send a signal to a run that waits for it, now or later.

    \b
    Example:
      wakeline signal orders/order-17 approval --input '{"approved": true}'
      wakeline signal --all approval --waiting-for approval --set approved=false
    """
    from ..inputs import read_payload

    if run is None or (name is None) is not bulk.all_runs:
        raise InputError("give the signal's NAME after either a RUN, or --all with any filters.")
    if task is not None and bulk.all_runs:
        raise InputError("--task is for one RUN. Leave it out with --all.")
    payload = read_payload(source, pairs, app.settings.max_payload)
    if name is None:  # The only argument is the signal's name.
        return await _act_on_all(app, bulk, "signal", signal=run, payload=payload, signal_key=key)
    run_ref = await app.queries.runs.find(run)
    await app.commands.runs.signal(run_ref, name, payload, app.actor, key=key, task=task)
    return await _print_status(app, run_ref)


@click.command(cls=FilteredCommand)
@optional_run_argument
@click.option("--to", metavar="FILE|NAME", type=FILE, required=True, help="The new definition.")
@click.option("--dry-run", is_flag=True, help="Only say whether it can be done.")
@bulk_options()
@pass_app
async def migrate(app: App, run: str | None, to: str, dry_run: bool, bulk: Bulk) -> int:
    """Move an unfinished run to another definition, in place.

    It is refused where that would change what has already happened.

    \b
    Example:
      wakeline migrate last --to orders.yaml --dry-run
      wakeline migrate --all --version 41 --to orders
    """
    from ..bulk import prepare_bulk, print_report
    from ..references import find_plan
    from ..views.bulk import migration_lines

    require_run_or_all(run, bulk.all_runs)
    plan = await find_plan(app.queries.workflows, to)
    if run:
        run_ref = await app.queries.runs.find(run)
        migration = await app.commands.runs.migrate(run_ref, plan, app.actor, dry_run=dry_run)
        print_record(migration, migration_lines)
        return EXIT_OK
    if dry_run:
        prepared = await prepare_bulk(app, bulk, "migrate", to=plan)
        return print_report(await app.commands.bulk.try_migration(prepared, app.actor), None)
    return await _act_on_all(app, bulk, "migrate", to=plan)


async def _act_on_all(app: App, bulk: Bulk, action: str, **options: Any) -> int:
    from ..bulk import act_on_all

    return await act_on_all(app, bulk, action, **options)


async def _print_status(app: App, run: "RunRef") -> int:
    state = await app.queries.runs.state(run)
    print_record(state, lambda state: [f"Run {state.id} is {state.status}."])
    return EXIT_OK


COMMANDS = [pause, resume, cancel, signal, migrate]
