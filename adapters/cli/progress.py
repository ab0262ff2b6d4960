"""Shows a run's progress on standard error: live on a terminal, and line by line elsewhere."""

import asyncio
import sys
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from itertools import islice

from ...application.engine import Engine
from ...domain.errors import WakelineError
from ...domain.events import StoredEvent
from ...domain.failures import Error
from ...domain.runs.state import FoldedRun
from ...domain.statuses import TaskStatus
from ...domain.times import format_duration
from ...domain.values import decode
from .output import Line, Styled, render, say, table
from .views import badge, error_text, tally

_FRAME = 0.1
_BAR, _MOST_ROWS = 30, 15


@asynccontextmanager
async def progress(engine: Engine, run: str) -> AsyncIterator[None]:
    """Show a run's progress for as long as the block lasts."""
    fold = FoldedRun(run)
    async with AsyncExitStack() as stack:
        if sys.stderr.isatty():
            from rich.console import Console
            from rich.live import Live
            from rich.text import Text

            live = Live(console=Console(stderr=True), auto_refresh=False, transient=True)
            stack.enter_context(live)

            def draw(lines: list[Line]) -> None:
                text = "\n".join(render(line, colour=True) for line in lines)
                live.update(Text.from_ansi(text, no_wrap=True, overflow="ellipsis"), refresh=True)

            jobs = [_keep_up(engine, fold), _animate(fold, draw)]
        else:
            jobs = [_narrate(engine, run)]
        tasks = [asyncio.ensure_future(job) for job in jobs]
        try:
            yield
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)


async def _keep_up(engine: Engine, fold: FoldedRun) -> None:
    async for page in engine.reader.follow(fold.id):
        await engine.reader.extend(fold, page)
        await asyncio.sleep(_FRAME / 5)


async def _animate(fold: FoldedRun, draw: Callable[[list[Line]], None]) -> None:
    began = time.monotonic()
    while True:
        if fold.position:
            draw(_frame(fold, time.monotonic() - began))
        await asyncio.sleep(_FRAME + len(fold.tasks) / 100_000)


def _frame(fold: FoldedRun, elapsed: float) -> list[Line]:
    total, ended = len(fold.plan.nodes), fold.readiness.ended
    filled = _BAR * ended // total
    counts = Counter(task.status for task in fold.tasks.values())
    counts[TaskStatus.PENDING] += len(fold.plan.nodes.keys() - fold.tasks.keys())
    names = fold.plan.nodes if total <= _MOST_ROWS else islice(fold.readiness.running, _MOST_ROWS)
    rows = [
        (badge(task.status), task.id, error_text(task.error, 60) if task.error else "")
        for task in map(fold.tasks.__getitem__, names)
    ]
    heading: Line = [
        Styled(f"{fold.plan.name}  ", "bold"),
        Styled("━" * filled, "green"),
        Styled("━" * (_BAR - filled), "dim"),
        f"  {ended:,}/{total:,}  {format_duration(max(1, round(elapsed)))}  ",
        Styled(tally(counts), "dim"),
    ]
    return [heading, *table(rows)]


async def _narrate(engine: Engine, run: str) -> None:
    """Tell of failed attempts as they happen. The rest is in the table at the end."""
    with suppress(WakelineError):
        async for page in engine.reader.follow(run):
            for event in page:
                if event.type in ("task.retrying", "task.failed"):
                    say(_failure(event))
            await asyncio.sleep(_FRAME / 5)


def _failure(event: StoredEvent) -> str:
    verb = "will be retried" if event.type == "task.retrying" else "failed"
    return f"{event.task} {verb}: {error_text(Error(**decode(event.data)['error']), 400)}"
