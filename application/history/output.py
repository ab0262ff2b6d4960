"""Copies the output of runs to the history database, just before they leave Redis."""

from collections.abc import Sequence

from ...domain.batching import batched
from ..concurrency import map_concurrently
from ..ports.history import HistoryDatabase
from ..ports.output import Outputs

_RUNS_AT_ONCE = 32
_MAX_BATCH_BYTES = 4 * 1024 * 1024


async def copy_output(outputs: Outputs, database: HistoryDatabase, runs: Sequence[str]) -> None:
    """Copy all output of some runs of one partition. It is safe to repeat."""
    batch: dict[str, dict[str, str]] = {}
    size = 0

    async def add(run: str) -> None:
        nonlocal batch, size
        async for page in outputs.pages(run):
            batch.setdefault(run, {}).update(page)
            size += sum(map(len, page.values()))
            if size >= _MAX_BATCH_BYTES:
                full, batch, size = batch, {}, 0
                await database.writer.put_output(full)

    for some in batched(await outputs.with_output(runs), _RUNS_AT_ONCE):
        await map_concurrently(add, some)
    if batch:
        await database.writer.put_output(batch)
