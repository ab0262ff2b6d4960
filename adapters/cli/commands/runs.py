"""The commands that read one run: `show`, `wait`, `history` and `logs`."""

from functools import partial

import click

from ....domain.errors import InputError, WaitTimeoutError
from ....domain.statuses import RunStatus
from ..app import App, pass_app
from ..errors import EXIT_FAILED, EXIT_OK
from ..options import Duration, at_option, run_argument, wants_json
from ..output import print_json, print_json_lines, print_lines, print_message, print_record


@click.command()
@run_argument
@at_option
@click.option("--task", metavar="TASK", help="Show one task's context, arguments and attempts.")
@click.option("--all", "all_tasks", is_flag=True, help="List every task, even of a large run.")
@pass_app
async def show(app: App, run: str, at: str | None, task: str | None, all_tasks: bool) -> None:
    """Print a run's state, now or at an earlier moment.

    \b
    Example:
      wakeline show last
      wakeline show last --at 14 --task charge
    """
    from ..views.runs import state_lines
    from ..views.tasks import task_detail_lines

    run_ref = await app.queries.runs.find(run)
    if task is None:
        state = await app.queries.runs.state(run_ref, at)
        print_record(state, partial(state_lines, all_tasks=all_tasks))
    else:
        print_record(await app.queries.runs.task(run_ref, task, at), task_detail_lines)


@click.command()
@run_argument
@click.option("--timeout", type=Duration(), help="Stop waiting after this long. The run continues.")
@pass_app
async def wait(app: App, run: str, timeout: float | None) -> int:
    """Wait until a run has ended, and print its state.

    \b
    Example:
      wakeline wait 3f9a --timeout 5m
    """
    from ..views.progress import progress_display
    from ..views.runs import state_lines

    run_ref = await app.queries.runs.find(run)
    try:
        async with progress_display(app.queries) as show_progress:
            if run_ref.is_stored:
                await _warn_if_paused(app, run_ref.id)
                show_progress(run_ref)
            state = await app.queries.runs.wait(run_ref, timeout)
    except WaitTimeoutError:
        print_record(await app.queries.runs.state(run_ref), state_lines)
        raise
    print_record(state, state_lines)
    return EXIT_OK if state.status is RunStatus.COMPLETED else EXIT_FAILED


async def _warn_if_paused(app: App, run_id: str) -> None:
    summary = await app.queries.search.summary(run_id)
    if summary and summary.status == RunStatus.PAUSED:
        print_message(f'The run is paused, and goes on only after "wakeline resume {run_id[:8]}".')


@click.command()
@click.argument("run", metavar="RUN|ITEM")
@click.option("--follow", "-f", is_flag=True, help="Keep printing events until the run has ended.")
@pass_app
async def history(app: App, run: str, follow: bool) -> None:
    """Print the events of a run, an item, or all items.

    \b
    Example:
      wakeline history last --follow
    """
    from ....domain.events import decode_event
    from ....domain.events import event_line as event_json
    from ..references import find_stream, parse_item_id
    from ..views.events import event_line

    item = parse_item_id(run)
    if item:
        await app.queries.items.history(item)  # It raises if there is no such item.
    stream = await find_stream(app.queries.runs, run)
    task_width = 0
    async for page in app.queries.runs.pages(stream, follow):
        events = [event for event in page if item is None or event.task == item]
        if not events:
            continue
        if wants_json():
            print_json_lines(event_json(stream.id, event) for event in events)
        else:
            task_width = max(task_width, *(len(event.task) for event in events))
            print_lines(event_line(decode_event(stream.id, event), task_width) for event in events)


@click.command()
@run_argument
@click.argument("task", required=False)
@click.option("--follow", "-f", is_flag=True, help="Keep printing until the run or task has ended.")
@pass_app
async def logs(app: App, run: str, task: str | None, follow: bool) -> None:
    """Print what a run's tasks, or one of them, have logged.

    \b
    Example:
      wakeline logs last charge --follow
    """
    from ..views.operations import log_line

    run_ref = await app.queries.runs.find(run)
    if not run_ref.is_stored:
        raise InputError("an export holds only events. Logs stay with the stored run.")
    task_width = 0
    async for lines in app.queries.output.logs(run_ref.id, task, follow):
        task_width = max(task_width, *(len(line.task) for line in lines))
        if wants_json():
            print_json(*(line.to_json() for line in lines))
        else:
            print_lines(log_line(line, task_width) for line in lines)
    if not task_width and not wants_json():
        print_message('Nothing was logged. ctx.log is kept, and with "logs: all" so is print.')


COMMANDS = [show, wait, history, logs]
