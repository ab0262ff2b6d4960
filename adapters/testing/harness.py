"""Runs workflows step by step, for tests."""

import os
import secrets
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from ...application.queries.run_ref import RunRef
from ...domain.errors import ClosedError
from ...domain.times import DurationLike, parse_duration
from ...projections.run_state import RunState
from ..api.async_client import Input
from ..api.portal import Portal
from ..api.sync_client import Client
from ..api.sync_run import Run
from ..bodies.depends import Depends
from ..jobs.default_client import harness_portals
from ..settings import read_settings
from ..workflows.finding import Declared
from ..workflows.workflow import WorkflowLike
from .driver import HarnessDriver


class Harness:
    """The real engine on a throwaway store. Tasks run, and time passes, only inside its calls.

    `folder` holds the embedded server. WAKELINE_URL and `workflow.yaml` are ignored.
    While it is entered, jobs start in its store.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        settings = read_settings(namespace=secrets.token_hex(8))
        data = Path(folder).absolute()
        settings = replace(settings, url=None, data=data, config=(), min_replicas=0, history=None)
        self._driver = HarnessDriver()
        self._portal = Portal(settings, self._driver)
        self.client = Client(self._portal)
        """A client of the harness's store."""
        self._portal.call(self._driver.open)

    def __enter__(self) -> Self:
        harness_portals.append(self._portal)
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(ValueError):  # It was never entered.
            harness_portals.remove(self._portal)
        with suppress(ClosedError):  # The test has closed the client.
            self._portal.call(lambda _: self._driver.worker.close())
        self.client.close()

    def serve(self, *workflows: Declared) -> None:
        """Take on workflows that something else starts, such as a published event."""
        self._portal.call(lambda _: self._driver.serve(workflows))

    def override(self, factory: Callable[..., Any], replacement: Callable[..., Any]) -> None:
        """Call `replacement` wherever a `Depends` names `factory`."""
        Depends(replacement)  # It raises for what is not a function.
        self._driver.worker.resources.overrides[factory] = replacement

    def replace(self, task: str, *outcomes: object, workflow: str | None = None) -> None:
        """Let a task's attempts give these results or raise these errors, in runs still to start.

        The last outcome repeats. With no `workflow`, it applies to every task or step of that name.
        """
        self._portal.call(lambda _: self._driver.replace(workflow, task, outcomes or (None,)))

    def start(
        self, workflow: WorkflowLike, input: Input = None, *, beside: list[Declared] | None = None
    ) -> Run:
        """Start a run, and work on it until it ends or waits. `beside` is what it uses by name."""
        self._portal.call(lambda _: self._driver.serve_to_start([workflow, *(beside or ())]))
        run = self.client.start(workflow.name, input)
        self.skip(0)
        return run

    def skip(self, time: DurationLike = 0) -> None:
        """Let so much time pass, at once, with all that happens in it."""
        self._portal.call(lambda _: self._driver.skip(parse_duration(time)))

    def finish(self, run: Run) -> RunState:
        """Skip time until a run has ended, or raise `WaitTimeoutError` if it never would.

        If it restarts, the state is that of its last successor.
        """
        self._portal.call(lambda _: self._driver.work_until_ended(run.id, None))
        latest = self._portal.call(lambda _: self._driver.latest(run.id))
        return Run(self._portal, RunRef(latest)).state()

    def run(self, workflow: WorkflowLike, input: Input = None) -> RunState:
        """Start a run, and finish it."""
        return self.finish(self.start(workflow, input))
