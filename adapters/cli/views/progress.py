"""Shows a run's progress on standard error: live on a terminal, and line by line elsewhere."""

import sys
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from itertools import islice

import anyio

from ....application.concurrency import task_group
from ....application.queries.run_ref import RunRef
from ....application.queries.runs import RunQueries
from ....application.services import Queries
from ....domain.errors import StoreError
from ....domain.events import StoredEvent
from ....domain.failures import Error
from ....domain.runs.state import FoldedRun
from ....domain.statuses import TaskStatus
from ....domain.times import format_duration
from ....domain.values import decode
from ....projections.run_state import Progress
from ..output import Line, Styled, print_message, render, table
from .formatting import format_counts, format_error, status_label

_FRAME_SECONDS = 0.1
# Drawing a frame counts all tasks, so a large run is drawn less often.
_EXTRA_FRAME_SECONDS_PER_TASK = 0.00001
# A pause after each read makes the next one return many commits, and leaves time for the worker.
_READ_PAUSE_SECONDS = 0.02
_BAR_WIDTH = 30
_MAX_TASK_ROWS = 15
_FAILURE_VERBS = {"task.retrying": "will be retried", "task.failed": "failed"}


@asynccontextmanager
async def progress_display(queries: Queries) -> AsyncIterator[Callable[[RunRef], object]]:
    """Yield a function that starts to show a run's progress. The display ends with the block."""
    async with task_group() as group:
        yield lambda run: group.start_soon(_show_progress, queries, run)
        group.cancel_scope.cancel()


async def _show_progress(queries: Queries, run: RunRef) -> None:
    with suppress(Exception):  # An error in the display must not interrupt the work on the run.
        if sys.stderr.isatty():
            await _show_live(queries, run)
        else:
            await _print_failures(queries.runs, run)


async def _show_live(queries: Queries, run: RunRef) -> None:
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    state: FoldedRun | None = None

    async def follow_run() -> None:
        nonlocal state
        async for latest in queries.runs.watch(run):
            state = latest
            await anyio.sleep(_READ_PAUSE_SECONDS)

    started_at = time.monotonic()
    with Live(console=Console(stderr=True), auto_refresh=False, transient=True) as live:
        async with task_group() as group:
            group.start_soon(follow_run)
            while True:
                delay = _FRAME_SECONDS
                if state is not None:
                    progress = await _progress_of(queries, state)
                    elapsed = time.monotonic() - started_at
                    lines = [_progress_bar(state, elapsed), *_task_table(state, progress)]
                    ansi = "\n".join(render(line, colour=True) for line in lines)
                    text = Text.from_ansi(ansi, no_wrap=True, overflow="ellipsis")
                    live.update(text, refresh=True)
                    delay += len(state.tasks) * _EXTRA_FRAME_SECONDS_PER_TASK
                await anyio.sleep(delay)


async def _progress_of(queries: Queries, state: FoldedRun) -> dict[str, Progress]:
    with suppress(StoreError):
        progress = await queries.output.of_running_tasks(state)
        return dict(islice(progress.items(), _MAX_TASK_ROWS))
    return {}


def _progress_bar(state: FoldedRun, elapsed: float) -> Line:
    total = len(state.plan.nodes)
    ended = state.readiness.ended_count
    filled = _BAR_WIDTH * ended // total
    counts = Counter(task.status for task in state.tasks.values())
    # A task that has no event yet is not in `state.tasks`.
    counts[TaskStatus.PENDING] += len(state.plan.nodes.keys() - state.tasks.keys())
    duration = format_duration(max(1, round(elapsed)))
    return [
        Styled(f"{state.plan.name}  ", "bold"),
        Styled("━" * filled, "green"),
        Styled("━" * (_BAR_WIDTH - filled), "dim"),
        f"  {ended:,}/{total:,}  {duration}  ",
        Styled(format_counts(counts), "dim"),
    ]


def _task_table(state: FoldedRun, progress: Mapping[str, Progress]) -> list[Line]:
    """Return a table of all tasks or, if there are too many, of the running ones."""
    if len(state.plan.nodes) <= _MAX_TASK_ROWS:
        names = list(dict.fromkeys([*state.plan.nodes, *progress]))  # Those may be elements.
    else:
        names = list(islice(state.readiness.running, _MAX_TASK_ROWS))
    rows = []
    for name in names:
        task = state.tasks[name]
        error = format_error(task.error, 60) if task.error else ""
        rows.append((status_label(task.status), task.id, str(progress.get(name, error))))
    return table(rows)


async def _print_failures(runs: RunQueries, run: RunRef) -> None:
    """Print each failed attempt as it happens. Everything else is in the table at the end."""
    async for page in runs.pages(run, follow=True):
        for event in page:
            if event.type in _FAILURE_VERBS:
                print_message(_format_failure(event))
        await anyio.sleep(_READ_PAUSE_SECONDS)


def _format_failure(event: StoredEvent) -> str:
    error = Error(**decode(event.data)["error"])
    return f"{event.task} {_FAILURE_VERBS[event.type]}: {format_error(error, 400)}"
