"""The client, for sync callers."""

from contextlib import suppress
from typing import Self

from ...application.worker.worker import WorkerOptions
from ...domain.errors import ClosedError
from ...domain.times import DurationLike
from ...projections.state import RunSummary
from ..settings import Settings, read_settings
from ..workflows.workflow import Workflow
from .async_client import Input
from .portal import Portals
from .sync_run import Run


def connect(
    url: str | None = None, *, namespace: str | None = None, actor: str | None = None
) -> "Client":
    """Return a client of the store at `url`, else at WAKELINE_URL, else of the embedded server.

    `actor` is recorded on every command, and defaults to the user of this process.
    """
    return Client(read_settings(url, namespace, actor))


class Client:
    """Starts, finds and works on runs. It is safe across threads and after `fork`."""

    def __init__(self, settings: Settings) -> None:
        self._portals = Portals(settings)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop this client's workers and close its connections. Runs go on without it."""
        self._portals.close()

    def start(
        self, workflow: Workflow | str, input: Input = None, *, key: str | None = None
    ) -> Run:
        """Start a run of a workflow or a registered name, for workers to take up.

        A repeat with the same `key` gives the same run, or is refused if its input differs.
        """
        run = self._portals.call(lambda client: client.start(workflow, input, key=key))
        return Run(self._portals, run.id)

    def run(
        self,
        workflow: Workflow,
        input: Input = None,
        *,
        key: str | None = None,
        concurrency: int = WorkerOptions.concurrency,
        lease: DurationLike = WorkerOptions.lease,
    ) -> Run:
        """Start a run, and work on it here until it ends or pauses."""
        run = self._portals.call_apart(
            lambda client: client.run(
                workflow, input, key=key, concurrency=concurrency, lease=lease
            )
        )
        return Run(self._portals, run.id)

    def work(
        self,
        *workflows: Workflow,
        concurrency: int = WorkerOptions.concurrency,
        lease: DurationLike = WorkerOptions.lease,
        grace: DurationLike = WorkerOptions.grace,
        until_idle: bool = False,
    ) -> None:
        """Be a worker for these workflows, until Ctrl-C or until the client is closed."""
        with suppress(ClosedError):
            self._portals.call_apart(
                lambda client: client.work(
                    *workflows,
                    concurrency=concurrency,
                    lease=lease,
                    grace=grace,
                    until_idle=until_idle,
                )
            )

    def get(self, run: str) -> Run:
        """Return the run with an id or a unique prefix of one, or the `"last"` one started."""
        return Run(self._portals, self._portals.call(lambda client: client.get(run)).id)

    def runs(
        self, *, workflow: str | None = None, status: str | None = None, limit: int | None = None
    ) -> list[RunSummary]:
        """Return a row for each run that matches, newest first."""
        return self._portals.call(
            lambda client: client.runs(workflow=workflow, status=status, limit=limit)
        )
