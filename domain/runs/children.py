"""What a parent wants of its child run, and what the child's end means to the parent."""

from datetime import datetime
from typing import NamedTuple

from ..definitions.input_schema import check_input
from ..definitions.plan import Plan
from ..definitions.workflow import MAX_CHILD_NESTING
from ..errors import InputError, NotFoundError
from ..failures import SUBWORKFLOW_FAILED, Error, is_built_in
from ..statuses import RunStatus, TaskStatus
from ..values import MAX_COMBINED_BYTES, Json, JsonObject, encode
from .commands import CancelRun, Command, CompleteTask, CreateRun, FailTask, PauseRun, ResumeRun
from .renewals import renewals_after, renewals_of_child
from .state import FoldedRun

_TOO_LARGE = "is larger than 100 MiB. Pass a reference to the data instead."


class WantedChild(NamedTuple):
    """The child run of one attempt, as its parent wants it now."""

    parent: FoldedRun
    task: str
    attempt: int
    started_position: int
    """Where the attempt started in the parent, or 0 if the attempt is over."""
    commands: list[Command]
    """The cancel, or the parent's pause and resume, to pass on."""

    @property
    def id(self) -> str:
        """Return the child's id."""
        return self.parent.run.child_id(self.task, self.attempt)

    @property
    def is_running(self) -> bool:
        """Return whether the parent still waits for this child."""
        return self.started_position > 0

    def creation(self, plan: Plan) -> CreateRun:
        """Return the command that creates the child, or raise `InputError`."""
        parent = self.parent
        depth = (parent.run.created.parent or {}).get("depth", 0) + 1
        if depth > MAX_CHILD_NESTING:
            raise InputError(f"child runs nest at most {MAX_CHILD_NESTING} deep.")
        context = parent.contexts.seen_by(self.task).to_json()
        if len(encode(context)) > MAX_COMBINED_BYTES:
            raise InputError(f"its input {_TOO_LARGE}")
        check_input(plan.name, plan.definition.input, context)
        return CreateRun(
            plan=plan,
            input=context,
            parent={"run": parent.id, "task": self.task, "attempt": self.attempt, "depth": depth},
            key_seed=parent.run.idempotency_key(parent.contexts.identity(self.task)),
            renewed=renewals_of_child(parent, self.task) or None,
            trace=parent.run.trace,
            cause=parent.run.created.cause,
            tags=parent.run.created.tags,
            headers=parent.run.created.headers,
            priority=parent.run.created.priority,
        )

    def failure_to_start(self, cause: InputError) -> FailTask:
        """Return the command that fails the parent's attempt, because the child cannot start."""
        return FailTask(
            task=self.task,
            started_position=self.started_position,
            holder=self.id,
            error=Error(SUBWORKFLOW_FAILED, f"the child run cannot start: {cause}"),
        )


class ChildOutcome(NamedTuple):
    """How a child run ended."""

    child: str
    parent: str
    task: str
    ended_at: datetime | None
    output: Json = None
    error: Error | None = None
    renewed: JsonObject | None = None

    def command_for(self, parent: FoldedRun) -> Command:
        """Return the command that reports this outcome to the parent."""
        # The child's id identifies the attempt. Its position may have changed in a fail-over.
        position = parent.tasks[self.task].started_position
        if self.error:
            return FailTask(
                task=self.task,
                started_position=position,
                holder=self.child,
                ended_at=self.ended_at,
                error=self.error,
                renewed=self.renewed,
            )
        return CompleteTask(
            task=self.task,
            started_position=position,
            holder=self.child,
            ended_at=self.ended_at,
            result=self.output,
        )


def wanted_child(parent: FoldedRun, task_name: str, attempt: int) -> WantedChild:
    """Return what a parent wants of the child of an attempt. Attempt 0 means the latest."""
    run = parent.run
    task = parent.tasks[task_name]
    attempt = attempt or task.attempts
    if task.attempts < attempt:
        raise NotFoundError("the attempt was lost in a fail-over.")
    if task.status is not TaskStatus.RUNNING or task.attempts != attempt:
        return WantedChild(parent, task_name, attempt, started_position=0, commands=[CancelRun()])
    by_position: dict[int, Command] = {
        run.paused_position: PauseRun(relayed=run.paused_position),
        run.resumed_position: ResumeRun(retry=run.resumed_with_retry, relayed=run.resumed_position),
    }
    since_start = sorted(position for position in by_position if position > task.started_position)
    commands = [by_position[position] for position in since_start]
    return WantedChild(parent, task_name, attempt, task.started_position, commands)


def outcome_of(child: FoldedRun, output: Json) -> ChildOutcome:
    """Return the outcome of a child that has ended with this output."""
    run = child.run
    link = run.created.parent
    assert link
    # The parent knows a child that has restarted by the id of its first run.
    if run.status is RunStatus.COMPLETED:
        if len(encode(output)) <= MAX_COMBINED_BYTES:
            return ChildOutcome(run.first_id, link["run"], link["task"], run.ended_at, output)
        ending = f"has an output that {_TOO_LARGE}"
    elif run.error and run.failed_task:
        ending = f'failed at task "{run.failed_task}": {run.error}'
    elif run.error:
        ending = f"failed: {run.error}"
    else:
        ending = "was cancelled"
    error = Error(SUBWORKFLOW_FAILED, f'child run {child.id} of "{child.plan.name}" {ending}')
    if link["depth"] > 1 and run.error and is_built_in(run.error, SUBWORKFLOW_FAILED):
        error = run.error  # It names the root cause. Each level between would only repeat itself.
    renewed = renewals_after(child) or None
    return ChildOutcome(
        run.first_id, link["run"], link["task"], run.ended_at, error=error, renewed=renewed
    )
