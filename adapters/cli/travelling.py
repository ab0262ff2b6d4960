"""The commands that look back at a run, and go back into it."""

import sys
from typing import TYPE_CHECKING

import click

from ...domain.errors import InputError
from .options import FILE, at_option, run_argument, set_option, shared, shared_options
from .output import claim_stdout, say, show, show_json
from .session import answer, connected, with_client

if TYPE_CHECKING:
    from ..api.async_client import AsyncClient
    from ..api.async_run import AsyncRun
    from ..bodies.debugging import DebugCall
    from ..workflows.workflow import Workflow

with_option = click.option(
    "--with", "file", metavar="FILE", type=FILE, help="A changed definition."
)


@click.command()
@run_argument
@click.argument("task", required=False)
@at_option
@connected
async def why(client: "AsyncClient", run: str, task: str | None, at: str | None) -> None:
    """Say why a task ran, was skipped, failed or still waits.

    With no TASK, it says why the run has its status, and where its time went.

    \b
    Example:
      wakeline why last review
    """
    answer(await (await client.get(run)).why(task, at), lambda account: [str(account)])


@click.command()
@click.argument("first", metavar="RUN")
@click.argument("second", metavar="RUN")
@connected
async def diff(client: "AsyncClient", first: str, second: str) -> None:
    """Print how two runs differ, and the task at which they part.

    \b
    Example:
      wakeline diff 3f9a last
    """
    from .travel_views import diff_lines

    answer(await (await client.get(first)).diff(await client.get(second)), diff_lines)


def _load(file: str | None) -> "Workflow | None":
    from ..workflows.loading import load

    return None if file is None else load(file)


async def _announce(fork: "AsyncRun") -> None:
    if shared("json"):
        show_json((await fork.state()).to_json())
    else:
        show([fork.id])
    if (await fork._recorded.outlook(await fork._fold()))[0] is False:
        say("No live worker serves it yet. Next: wakeline worker FILE --until-idle")


@click.command()
@run_argument
@at_option
@click.option("--from", "task", metavar="TASK", help="Run this task again, and all below it.")
@set_option
@with_option
@connected
async def fork(
    client: "AsyncClient",
    run: str,
    at: str | None,
    task: str | None,
    pairs: tuple[str, ...],
    file: str | None,
) -> None:
    """Start a new run from a moment of another, and print its id.

    Tasks that had ended are kept. Those that run again get new idempotency keys.

    \b
    Example:
      wakeline fork last --from review --set total=2000
    """
    from .inputs import read_pairs

    if at is None and task is None:
        raise InputError("say where to fork: --at POSITION, or --from TASK.")
    values, workflow = read_pairs(pairs), _load(file)
    origin = await client.get(run)
    await _announce(await origin.fork(at, from_task=task, set=values, workflow=workflow))


@click.command()
@run_argument
@set_option
@with_option
@connected
async def retry(client: "AsyncClient", run: str, pairs: tuple[str, ...], file: str | None) -> None:
    """Fork a failed or cancelled run from what went wrong.

    The idempotency keys stay the same, so a charge that timed out is not made twice.

    \b
    Example:
      wakeline retry last
    """
    from .inputs import read_pairs

    values, workflow = read_pairs(pairs), _load(file)
    await _announce(await (await client.get(run)).retry(set=values, workflow=workflow))


@click.command()
@run_argument
@click.argument("task")
@click.argument("file", type=FILE)
@click.option("--pdb", is_flag=True, help="Stop in the debugger at the function's first line.")
@shared_options
def debug(run: str, task: str, file: str, pdb: bool) -> int:
    """Call a task's function here, with the arguments that it had.

    Nothing is recorded, but the function's own effects are real.

    \b
    Example:
      wakeline debug last charge orders.yaml --pdb
    """
    from bdb import BdbQuit

    from ...application.code.bodies import AttemptError
    from ...domain.wording import quote
    from ..bodies.functions import as_result, failure_of
    from ..settings import read_settings
    from ..workflows.finding import declared_in
    from ..workflows.workflow import Workflow

    claim_stdout()
    settings = read_settings(shared("url"), shared("namespace"))
    workflows = [one for one in declared_in(file) if isinstance(one, Workflow)]

    async def prepare(client: "AsyncClient") -> "DebugCall":
        return await (await client.get(run))._rehearsal(task, workflows, pdb)

    rehearsal, result, error = with_client(settings, prepare), None, None
    try:
        result = as_result(rehearsal.call_here(), settings.max_payload)
    except BdbQuit:
        return 1
    except (Exception, SystemExit) as raised:
        error = (raised if isinstance(raised, AttemptError) else failure_of(raised)).error
        say((error.traceback or str(error)).rstrip())
    if shared("json"):
        show_json({"task": task, "result": result, "error": error and error.to_json()})
    elif not error:
        show([quote(result, sys.maxsize)])
    return int(bool(error))


@click.command()
@click.argument("run", required=False)
@with_option
@click.option("--last", type=click.IntRange(min=1), metavar="N", help="Try FILE on so many runs.")
@connected
async def replay(client: "AsyncClient", run: str | None, file: str | None, last: int | None) -> int:
    """Check a run against the rules, or try changed rules on it.

    No task is run. With --with, it says which tasks would have run or been skipped.

    \b
    Example:
      wakeline replay last
      wakeline replay --with orders.yaml --last 1000
    """
    from .travel_views import summary_lines, what_if_lines

    workflow = _load(file)
    if run is None and workflow and last:
        answer(await client.replay(workflow, last=last), summary_lines)
    elif run is None or last:
        raise InputError("give either a RUN, or both --with FILE and --last N.")
    elif workflow:
        answer(await (await client.get(run)).replay(workflow), what_if_lines)
    else:
        result = await (await client.get(run)).replay()
        verdict = f"Run {result.run} departs from the rules at position {result.position}: "
        agreed = f"All {result.position:,} events of run {result.run} are what the rules give."
        answer(result, lambda _: [verdict + result.problem if result.problem else agreed])
        return int(not result.ok)
    return 0


COMMANDS = [why, diff, fork, retry, debug, replay]
