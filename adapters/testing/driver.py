"""Serves a test's code and works on its runs, on the event loop of the harness's portal."""

from collections.abc import Awaitable, Sequence

from ...application.durable.calls import ChildCode
from ...application.queries.run_ref import RunRef
from ...application.worker.manual import ManualWorker
from ...domain.definitions.plan import Plan
from ...domain.errors import WaitTimeoutError
from ..api.connection import Connection
from ..workflows.bundles import bundle_of
from ..workflows.finding import Declared
from ..workflows.spec import WorkflowSpec
from ..workflows.workflow import wrap_workflow
from .stubs import TaskStubs


class HarnessDriver:
    """It can be used once it has been opened."""

    worker: ManualWorker

    def __init__(self) -> None:
        self.stubs = TaskStubs()
        self._served: list[Declared] = []
        self._job_plans: dict[WorkflowSpec, Plan] = {}
        self._child_plans: dict[Plan, Plan] = {}
        self._is_working = False

    async def open(self, connection: Connection) -> None:
        """Prepare the store, and make the worker."""
        await connection.services.commands.workflows.prepare()
        self._runs = connection.services.queries.runs
        self.worker = connection.services.new_manual_worker()
        self.worker.children.adopt = self._adopt_child

    async def replace(self, workflow: str | None, task: str, outcomes: Sequence[object]) -> None:
        """Replace a task, in what is served already too."""
        self.stubs.add(workflow, task, outcomes)
        self.worker.resources.replaced_steps = self.stubs.of_steps()
        self._job_plans.clear()
        self._child_plans.clear()
        for declared in self._served:
            await self.worker.serve(self.stubs.apply(bundle_of([declared])))

    async def serve(self, declared: Sequence[Declared]) -> None:
        """Take on workflows, graphs and reactors."""
        await self.worker.serve(self.stubs.apply(bundle_of(declared)))
        self._served += declared

    async def serve_to_start(self, declared: Sequence[Declared]) -> None:
        """Do the same for a start, or raise `NotFoundError` if a replaced task is nowhere."""
        bundle = bundle_of(declared)
        jobs = map(wrap_workflow, self._job_plans)
        self.stubs.require_tasks_in([bundle, *(bundle_of([one]) for one in (*self._served, *jobs))])
        await self.worker.serve(self.stubs.apply(bundle))

    async def serve_job(self, job: WorkflowSpec) -> Plan:
        """Take on a job that is about to be started, and return the plan to start."""
        if job not in self._job_plans:
            bundle = self.stubs.apply(bundle_of([wrap_workflow(job)]))
            await self.worker.serve(bundle)
            self._job_plans[job] = bundle.workflows[job.name].plan
        return self._job_plans[job]

    async def skip(self, seconds: float) -> None:
        """Let so much time pass."""
        await self._work(self.worker.skip(seconds))

    async def work_until_ended(self, run: str, seconds: float | None) -> float | None:
        """Skip time, up to `seconds`, until a run has ended. Return how much longer to wait."""
        if self._is_working:  # It is a body that waits.
            await self.worker.work_on_beside_a_body(run)
            return seconds
        await self._work(self.worker.skip_until_ended(run, seconds))
        latest = await self._runs.latest(RunRef(run))
        if (await self._runs.state(latest)).ended_at:
            return None
        time = "no amount of time" if seconds is None else f"{seconds:g}s"
        verb = "would end" if seconds is None else "did not end"
        raise WaitTimeoutError(f"{time} {verb} this run. {await self._runs.why_run(latest)}")

    async def _adopt_child(self, child: ChildCode) -> Plan:
        if child.plan not in self._child_plans:
            bundle = self.stubs.apply(child.bundle)
            await self.worker.serve(bundle)
            self._child_plans[child.plan] = bundle.workflows[child.plan.name].plan
        return self._child_plans[child.plan]

    async def latest(self, run: str) -> str:
        """Return the last run that a run has led to by restarts."""
        return (await self._runs.latest(RunRef(run))).id

    async def _work(self, work: Awaitable[None]) -> None:
        self._is_working = True
        try:
            await work
        finally:
            self._is_working = False
