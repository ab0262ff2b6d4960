"""The client, for async callers."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import BaseModel

from ...application.worker.worker import Worker, WorkerOptions
from ...domain.errors import InputError
from ...domain.times import DurationLike, parse_duration
from ...projections.state import RunSummary
from ..settings import Settings, read_settings
from ..wiring import Connection
from ..workflows.assembly import code_of
from ..workflows.loading import assembled
from ..workflows.workflow import Workflow
from .async_run import AsyncRun

Input = Mapping[str, Any] | BaseModel | None


def connect_async(
    url: str | None = None, *, namespace: str | None = None, actor: str | None = None
) -> "AsyncClient":
    """Return a client of the store at `url`, else at WAKELINE_URL, else of the embedded server.

    `actor` is recorded on every command, and defaults to the user of this process.
    """
    return AsyncClient(read_settings(url, namespace, actor))


class AsyncClient:
    """Starts, finds and works on runs. It connects on first use, and belongs to one event loop."""

    def __init__(self, settings: Settings) -> None:
        self._connection = Connection(settings)
        self._engine = self._connection.engine

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Close the connections. Runs go on without this client."""
        await self._connection.close()

    async def start(
        self, workflow: Workflow | str, input: Input = None, *, key: str | None = None
    ) -> AsyncRun:
        """Start a run of a workflow or a registered name, for workers to take up.

        A repeat with the same `key` gives the same run, or is refused if its input differs.
        """
        plan = workflow if isinstance(workflow, str) else assembled(workflow).plan
        return AsyncRun(self._engine, await self._engine.start(plan, input, key))

    async def run(
        self,
        workflow: Workflow,
        input: Input = None,
        *,
        key: str | None = None,
        concurrency: int = WorkerOptions.concurrency,
        lease: DurationLike = WorkerOptions.lease,
    ) -> AsyncRun:
        """Start a run, and work on it here until it ends or pauses."""
        options = WorkerOptions(concurrency, parse_duration(lease))
        code = code_of([assembled(workflow)])
        run = await self.start(workflow, input, key=key)
        await Worker(self._engine, code, options).finish(run.id)
        return run

    async def work(
        self,
        *workflows: Workflow,
        concurrency: int = WorkerOptions.concurrency,
        lease: DurationLike = WorkerOptions.lease,
        grace: DurationLike = WorkerOptions.grace,
        until_idle: bool = False,
    ) -> None:
        """Be a worker for these workflows. Once cancelled, running tasks have `grace` to finish."""
        if not workflows:
            raise InputError("a worker needs at least one workflow.")
        options = WorkerOptions(concurrency, parse_duration(lease), parse_duration(grace))
        await Worker(self._engine, code_of(map(assembled, workflows)), options).serve(until_idle)

    async def get(self, run: str) -> AsyncRun:
        """Return the run with an id or a unique prefix of one, or the `"last"` one started."""
        await self._engine.open()
        return AsyncRun(self._engine, await self._engine.reader.resolve(str(run)))

    async def runs(
        self, *, workflow: str | None = None, status: str | None = None, limit: int | None = None
    ) -> list[RunSummary]:
        """Return a row for each run that matches, newest first."""
        await self._engine.open()
        return [row async for row in self._engine.reader.newest(workflow, status, limit)]
