"""Runs workflows step by step, for tests."""

import os
import secrets
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Self

from ...application.worker.manual import ManualWorker
from ...domain.errors import ClosedError, WaitTimeoutError
from ...domain.times import DurationLike, parse_duration
from ...projections.run_state import RunState
from ..api.async_client import Input
from ..api.connection import Connection
from ..api.portal import Portal
from ..api.sync_client import Client
from ..api.sync_run import Run
from ..settings import read_settings
from ..workflows.bundles import bundle_of
from ..workflows.finding import Declared
from ..workflows.workflow import Workflow
from .stubs import TaskStubs


class Harness:
    """The real engine on a throwaway store. Tasks run, and time passes, only inside its calls.

    `folder` holds the embedded server. WAKELINE_URL and `workflow.yaml` are ignored.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        settings = read_settings(namespace=secrets.token_hex(8))
        data = Path(folder).absolute()
        settings = replace(settings, url=None, data=data, config=(), min_replicas=0, history=None)
        self._portal = Portal(settings)
        self.client = Client(self._portal)
        """A client of the harness's store."""
        self._worker = self._portal.call(_new_worker)
        self._stubs = TaskStubs()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(ClosedError):  # The test has closed the client.
            self._portal.call(lambda _: self._worker.close())
        self.client.close()

    def replace(self, task: str, *outcomes: object, workflow: str | None = None) -> None:
        """Let a task's attempts give these results or raise these errors, in runs still to start.

        The last outcome repeats. With no `workflow`, it applies to every task of that name.
        """
        self._stubs.add(workflow, task, outcomes or (None,))

    def start(
        self, workflow: Workflow, input: Input = None, *, beside: list[Declared] | None = None
    ) -> Run:
        """Start a run, and work on it until it ends or waits. `beside` is what it uses by name."""
        bundle = self._stubs.apply(bundle_of([workflow, *(beside or ())]))
        self._portal.call(lambda _: self._worker.serve(bundle))
        run = self.client.start(workflow.name, input)
        self.skip(0)
        return run

    def skip(self, time: DurationLike = 0) -> None:
        """Let so much time pass, at once, with all that happens in it."""
        self._portal.call(lambda _: self._worker.skip(parse_duration(time)))

    def finish(self, run: Run) -> RunState:
        """Skip time until a run has ended, or raise `WaitTimeoutError` if it never would."""
        self._portal.call(lambda _: self._worker.skip_until_ended(run.id))
        state = run.state()
        if not state.ended_at:
            raise WaitTimeoutError(f"no amount of time would end this run. {run.why()}")
        return state

    def run(self, workflow: Workflow, input: Input = None) -> RunState:
        """Start a run, and finish it."""
        return self.finish(self.start(workflow, input))


async def _new_worker(connection: Connection) -> ManualWorker:
    await connection.services.commands.workflows.prepare()
    return connection.services.new_manual_worker()
