"""Runs workflows step by step, for tests."""

import os
import secrets
from dataclasses import replace
from pathlib import Path
from typing import Self

from ...domain.errors import WaitTimeoutError
from ...domain.times import DurationLike, parse_duration
from ...projections.run_state import RunState
from ..api.async_client import Input
from ..api.sync_client import Client
from ..api.sync_run import Run
from ..settings import read_settings
from ..workflows.bundles import bundle_of
from ..workflows.finding import Declared
from ..workflows.workflow import Workflow
from .driver import Driver
from .stubs import TaskStubs


class Harness:
    """The real engine on a throwaway store. Tasks run, and time passes, only inside its calls.

    `folder` holds the embedded server. WAKELINE_URL and `workflow.yaml` are ignored.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        settings = read_settings(namespace=secrets.token_hex(8))
        self.client = Client(
            replace(settings, url=None, data=Path(folder), config=(), min_replicas=0)
        )
        """A client of that store."""
        self._call = self.client._portals.call
        self._driver = self._call(Driver.on)
        self._stand_ins = TaskStubs()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.client.close()

    def replace(self, task: str, *outcomes: object, workflow: str | None = None) -> None:
        """Let a task's attempts give these results or raise these errors, in runs still to start.

        The last outcome repeats. With no `workflow`, it holds for every task of that name.
        """
        self._stand_ins.add(workflow, task, outcomes or (None,))

    def start(
        self, workflow: Workflow, input: Input = None, *, beside: list[Declared] | None = None
    ) -> Run:
        """Start a run, and work on it until it ends or waits. `beside` is what it uses by name."""
        bundle = self._stand_ins.applied_to(bundle_of([workflow, *(beside or ())]))
        self._call(lambda _: self._driver.serve(bundle))
        run = self.client.start(workflow.name, input)
        self.skip(0)
        return run

    def skip(self, time: DurationLike = 0) -> None:
        """Let so much time pass, at once, with all that happens in it."""
        self._call(lambda _: self._driver.pass_time(parse_duration(time)))

    def finish(self, run: Run) -> RunState:
        """Skip time until a run has ended, or raise `WaitTimeoutError` if it never would."""
        self._call(lambda _: self._driver.pass_time(None, run.id))
        if not (state := run.state()).ended_at:
            raise WaitTimeoutError(f"no amount of time would end this run. {run.why()}")
        return state

    def run(self, workflow: Workflow, input: Input = None) -> RunState:
        """Start a run, and finish it."""
        return self.finish(self.start(workflow, input))
