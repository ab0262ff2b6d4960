"""The commands that find runs: `runs` and `waiting`."""

from typing import TYPE_CHECKING, Any

import click

from ....domain.errors import InputError
from ..app import App, pass_app
from ..filter_options import FilteredCommand, filter_options
from ..options import complete_with, wants_json
from ..output import print_json, print_line, print_lines, print_message

if TYPE_CHECKING:
    from ....projections.search.filters import RunFilter
    from ....projections.waiting import Waiting

_DEFAULT_LIMIT = 20
_MORE = "There are more. --limit shows them."

_limit_option = click.option(
    "--limit",
    type=click.IntRange(min=0),
    metavar="N",
    help=f"List at most N. Default: {_DEFAULT_LIMIT}, or all with --json.",
)


@click.command(cls=FilteredCommand)
@_limit_option
@click.option("--count", "counts", is_flag=True, help="Print only how many there are.")
@click.option(
    "--group-by",
    metavar="FIELD|KEY",
    shell_complete=complete_with("workflow", "status", "error", "failed-task", "version", "hour"),
    help="Count by workflow, status, error, failed-task, version, minute, hour, day, "
    "a tag or a key of the input.",
)
@filter_options()
@pass_app
async def runs(
    app: App, limit: int | None, counts: bool, group_by: str | None, filters: dict[str, Any]
) -> None:
    """List, count or group runs, newest first.

    \b
    Example:
      wakeline runs --workflow orders --status failed --since 2h
      wakeline runs --status failed --group-by error
    """
    from ....projections.search.filter_options import without_blanks

    if counts and (group_by is not None or limit is not None):
        raise InputError("--count gives one number. Leave out --group-by and --limit.")
    wanted = await app.queries.selections.parse(without_blanks(filters))
    if group_by is not None:
        await _print_groups(app, wanted, group_by, limit)
    elif not counts:
        await _print_runs(app, wanted, limit, is_filtered=bool(without_blanks(filters)))
    elif wants_json():
        print_json({"count": await app.queries.selections.count(wanted)})
    else:
        print_line(str(await app.queries.selections.count(wanted)))


@click.command(cls=FilteredCommand)
@_limit_option
@filter_options()
@pass_app
async def waiting(app: App, limit: int | None, filters: dict[str, Any]) -> None:
    """List what awaits a signal, with its prompt and deadline.

    \b
    Example:
      wakeline waiting --waiting-for approval
    """
    from ..views.operations import waiting_table

    if limit is None and not wants_json():
        limit = _DEFAULT_LIMIT
    waits: list[Waiting] = []
    has_more = False
    async for wait in app.queries.selections.waiting(await app.queries.selections.parse(filters)):
        if has_more := len(waits) == limit:
            break
        waits.append(wait)
    if wants_json():
        print_json(*(wait.to_json() for wait in waits))
    elif waits:
        print_lines(waiting_table(waits))
        print_message(
            _MORE
            if has_more
            else "To answer: wakeline signal RUN SIGNAL --task TASK --set KEY=VALUE"
        )
    else:
        print_message(_MORE if has_more else "Nothing awaits a signal.")


async def _print_runs(app: App, wanted: "RunFilter", limit: int | None, is_filtered: bool) -> None:
    from ..views.runs import run_table

    if wants_json():
        async for summary in app.queries.selections.newest(wanted, limit):
            print_json(summary.to_json())
        return
    if limit is None:
        limit = _DEFAULT_LIMIT
    # One extra run tells us whether there are more.
    summaries = [row async for row in app.queries.selections.newest(wanted, limit + 1)]
    if summaries:
        print_lines(run_table(summaries[:limit]))
    elif is_filtered:
        print_message("No run matches.")
    else:
        await app.queries.search.require_none_hidden()
        print_message('No runs yet. Try "wakeline run FILE".')
    if len(summaries) > limit:
        print_message(_MORE)


async def _print_groups(app: App, wanted: "RunFilter", by: str, limit: int | None) -> None:
    from ....projections.search.grouping import Grouping
    from ..views.operations import group_table

    groups = await app.queries.selections.groups(wanted, by)
    if limit is None and not (wants_json() or Grouping.by(by).period):
        limit = _DEFAULT_LIMIT
    shown = groups[:limit]
    if wants_json():
        print_json(*(group.to_json() for group in shown))
    elif shown:
        print_lines(group_table(shown, by))
    if not wants_json() and (not groups or len(shown) < len(groups)):
        print_message(_MORE if groups else "No run matches.")


COMMANDS = [runs, waiting]
