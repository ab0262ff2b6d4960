"""The commands that explain, compare, fork, debug and replay recorded runs."""

import sys
from typing import TYPE_CHECKING, Any

import click

from ....domain.errors import InputError
from ....domain.wording import quote
from ..app import App, given_store_options, pass_app, run_with_app
from ..errors import EXIT_FAILED, EXIT_OK
from ..filter_options import Bulk, FilteredCommand, bulk_options, filter_options, require_run_or_all
from ..options import (
    FILE,
    at_option,
    global_options,
    optional_run_argument,
    run_argument,
    set_option,
    wants_json,
)
from ..output import print_json, print_line, print_message, print_record, reserve_stdout

if TYPE_CHECKING:
    from ....application.queries.run_ref import RunRef
    from ....domain.definitions.plan import Plan
    from ...bodies.debugging import DebugCall
    from ...durable.replaying import DebugReplay

_with_option = click.option(
    "--with", "file", metavar="FILE", type=FILE, help="Use the changed definition in this file."
)


@click.command(cls=FilteredCommand)
@optional_run_argument
@click.argument("task", required=False)
@at_option
@click.option("--all", "all_runs", is_flag=True, help="Say what the filtered runs have in common.")
@filter_options()
@pass_app
async def why(
    app: App,
    run: str | None,
    task: str | None,
    at: str | None,
    all_runs: bool,
    filters: dict[str, Any],
) -> None:
    """Explain a task, a run, or what many runs have in common.

    With TASK, explain why it ran, was skipped, failed or still waits. Without, explain why the run
    has its status, and where its time went. With --all, group runs by their root error, and name
    the inputs, tags, versions, hosts and times that set each group apart.

    \b
    Example:
      wakeline why last review
      wakeline why --all --workflow orders --status failed --since 1d
    """
    require_run_or_all(run, all_runs)
    if all_runs and at:
        raise InputError("--at is for one RUN. Leave it out with --all.")
    if filters and not all_runs:
        raise InputError("filters need --all, in place of a run.")
    if not run:
        findings = await app.queries.selections.why(await app.queries.selections.parse(filters))
        print_record(findings, lambda findings: [str(findings)])
        return
    runs = app.queries.runs
    run_ref = await runs.find(run)
    if task is None:
        print_record(await runs.why_run(run_ref, at), lambda explanation: [str(explanation)])
    else:
        print_record(await runs.why_task(run_ref, task, at), lambda explanation: [str(explanation)])


@click.command()
@click.argument("first", metavar="RUN")
@click.argument("second", metavar="RUN")
@pass_app
async def diff(app: App, first: str, second: str) -> None:
    """Print how two runs differ, and at which task they diverge.

    \b
    Example:
      wakeline diff 3f9a last
    """
    from ..views.time_travel import diff_lines

    first_run = await app.queries.runs.find(first)
    second_run = await app.queries.runs.find(second)
    print_record(await app.queries.runs.diff(first_run, second_run), diff_lines)


@click.command()
@run_argument
@at_option
@click.option("--from", "task", metavar="TASK", help="Rerun this task and all that depends on it.")
@set_option
@_with_option
@pass_app
async def fork(
    app: App, run: str, at: str | None, task: str | None, pairs: tuple[str, ...], file: str | None
) -> None:
    """Start a new run from a moment of another, and print its id.

    Tasks that had ended are kept. Tasks that run again get new idempotency keys.

    \b
    Example:
      wakeline fork last --from review --set total=2000
    """
    from ..inputs import read_pairs

    if at is None and task is None:
        raise InputError("say where to fork: --at POSITION, or --from TASK.")
    values = read_pairs(pairs)
    plan = _load_changed_plan(file)
    origin = await app.queries.runs.find(run)
    new_run = await app.commands.starts.fork(
        origin, app.actor, at=at, from_task=task, values=values, workflow=plan
    )
    await _print_new_run(app, new_run)


@click.command(cls=FilteredCommand)
@optional_run_argument
@set_option
@_with_option
@click.option("--again", is_flag=True, help="Make a new retry even if an equal one has not failed.")
@bulk_options()
@pass_app
async def retry(
    app: App, run: str | None, pairs: tuple[str, ...], file: str | None, again: bool, bulk: Bulk
) -> int:
    """Fork a failed or cancelled run from where it went wrong.

    The idempotency keys stay the same, so a charge that timed out is not made twice. If an equal
    retry is under way or has completed, that one is printed.

    \b
    Example:
      wakeline retry last
      wakeline retry --all --error http_402 --since 1d --unresolved --rate 50/s
    """
    from ..bulk import act_on_all, is_bulk, work_on_bulk
    from ..inputs import read_pairs

    require_run_or_all(run, bulk.all_runs)
    values = read_pairs(pairs)
    plan = _load_changed_plan(file)
    if not run:
        return await act_on_all(app, bulk, "retry", set=values, to=plan, again=again)
    origin = await app.queries.runs.find(run)
    new_run, is_new = await app.commands.retries.retry(
        origin, app.actor, values=values, workflow=plan, again=again
    )
    if await is_bulk(app, new_run):
        return await work_on_bulk(app, new_run)
    if not is_new:
        print_message("It has been retried already, as this run. --again makes another retry.")
    await _print_new_run(app, new_run)
    return EXIT_OK


@click.command()
@run_argument
@click.argument("task", metavar="[TASK]", type=FILE)
@click.argument("file", metavar="FILE", type=FILE, required=False)
@click.option("--pdb", is_flag=True, help="Stop in the debugger at the function's first line.")
@global_options
def debug(run: str, task: str, file: str | None, pdb: bool) -> int:
    """Call a task's function here, with the arguments that it had.

    Nothing is recorded, but the function's own side effects are real. A durable function is
    replayed with its steps' recorded outcomes, and none of them runs. A job needs no TASK.

    \b
    Example:
      wakeline debug last charge orders.yaml --pdb
      wakeline debug last checkout.py --pdb
    """
    from ...debugging import debug_call
    from ...workflows.finding import declared_in
    from ...workflows.workflow import Workflow

    reserve_stdout()
    name = None if file is None else task
    workflows = [
        declared for declared in declared_in(file or task) if isinstance(declared, Workflow)
    ]

    async def prepare_call(app: App) -> tuple["DebugCall | DebugReplay", int]:
        await app.follow_configure()
        state = await app.queries.runs.fold(await app.queries.runs.find(run))
        return debug_call(state, name, workflows, pdb), app.settings.max_payload

    # The function is called after the event loop has ended, since it may start one of its own.
    call, max_payload = run_with_app(given_store_options(), prepare_call)
    return _call_and_print(call, call.task, max_payload)


@click.command(cls=FilteredCommand)
@click.argument("run", required=False)
@_with_option
@click.option(
    "--last", type=click.IntRange(min=1), metavar="N", help="Try FILE on its last N ended runs."
)
@filter_options()
@pass_app
async def replay(
    app: App, run: str | None, file: str | None, last: int | None, filters: dict[str, Any]
) -> int:
    """Check a run against the rules, or try changed rules on it.

    No task is run. With --with, print which tasks would have run or been skipped, and where the
    code of a durable function would diverge. If any would, the exit status is 1.

    \b
    Example:
      wakeline replay last
      wakeline replay --with orders.yaml --last 1000
      wakeline replay --with orders.yaml --status failed --since 1d
    """
    from ...debugging import code_check
    from ..references import load_code
    from ..views.time_travel import replay_lines, what_if_lines, what_if_summary_lines

    reserve_stdout()  # A durable function may print.
    code = None if file is None else load_code(file)
    if run is None and code is not None and (last or filters):
        wanted = await app.queries.selections.parse(filters)
        summary = await app.queries.workflows.what_if(code.plan, last, wanted, code_check(code))
        print_record(summary, what_if_summary_lines)
        return EXIT_FAILED if any(one.divergence for one in summary.affected) else EXIT_OK
    if run is None or last or filters:
        raise InputError("give either a RUN, or --with FILE and then --last N or some filters.")
    run_ref = await app.queries.runs.find(run)
    if code is not None:
        what_if = await app.queries.runs.what_if(run_ref, code.plan, code_check(code))
        print_record(what_if, what_if_lines)
        return EXIT_FAILED if what_if.divergence else EXIT_OK
    result = await app.queries.runs.replay(run_ref)
    print_record(result, replay_lines)
    return EXIT_OK if result.ok else EXIT_FAILED


def _load_changed_plan(file: str | None) -> "Plan | None":
    from ..references import load_plan

    return None if file is None else load_plan(file)


async def _print_new_run(app: App, run: "RunRef") -> None:
    if wants_json():
        state = await app.queries.runs.state(run)
        print_json(state.to_json())
    else:
        print_line(run.id)
    if await app.queries.runs.lacks_worker(run):
        print_message("No live worker serves it yet. Next: wakeline worker FILE --until-idle")


def _call_and_print(call: "DebugCall | DebugReplay", task: str, max_payload: int) -> int:
    from bdb import BdbQuit

    from ....application.code.bodies import AttemptError
    from ...bodies.functions import as_result, failure_of

    try:
        result = as_result(call.call_here(), max_payload)
    except BdbQuit:
        return EXIT_FAILED
    except (Exception, SystemExit) as raised:
        failure = raised if isinstance(raised, AttemptError) else failure_of(raised)
        error = failure.error
        print_message((error.traceback or str(error)).rstrip())
        if wants_json():
            print_json({"task": task, "result": None, "error": error.to_json()})
        return EXIT_FAILED
    if wants_json():
        print_json({"task": task, "result": result, "error": None})
    else:
        print_line(quote(result, sys.maxsize))
    return EXIT_OK


COMMANDS = [why, diff, fork, retry, debug, replay]
