"""Opens what the routes of one server share, with the tasks that run behind them."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import anyio

from ...application.concurrency import task_group
from ...application.logs import logger
from ...application.services import Services
from ..metrics import Metrics
from ..settings import Settings
from .access import AccessControl
from .dependencies import ServerContext
from .watchers import RunWatchers


@asynccontextmanager
async def server_context(
    services: Services,
    settings: Settings,
    access: AccessControl,
    metrics: Metrics,
    stopping: anyio.Event,
) -> AsyncIterator[ServerContext]:
    """Give the context for the length of a block, whose end cancels those tasks."""
    queries = services.queries
    async with task_group() as tasks:
        yield ServerContext(
            commands=services.commands,
            queries=queries,
            settings=settings,
            access=access,
            metrics=metrics,
            watchers=RunWatchers(queries.runs, queries.streams, tasks),
            work_on_bulk=lambda run: tasks.start_soon(_work_on_bulk, services, run),
            stopping=stopping,
        )
        tasks.cancel_scope.cancel()


async def _work_on_bulk(services: Services, run: str) -> None:
    try:
        await services.new_bulk_worker().finish_run(run)
    except Exception:  # It must not stop the server, and any worker will take the run over.
        logger().exception("cannot work on a bulk action", run=run)
