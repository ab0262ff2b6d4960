"""`agent_lifecycle` and `dispatch_result`: the lifecycles of workers, agents and runs."""

from collections.abc import AsyncGenerator, Mapping, Sequence
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from ....application.sources.strategies import ConnectedSourceContext, SourceContext
from ....domain.errors import HistoryError, NotFoundError
from ....domain.events import Event
from ....domain.fields import Model, lower_case
from ....domain.runs.run import WorkflowRun
from ....domain.sources.definition import Work
from ....domain.statuses import RUN_ENDED
from ....domain.values import JsonObject
from ....projections.run_state import output_of
from ..discovery import validate_settings

_ANY_CASE = BeforeValidator(lower_case)


class _LifecycleSettings(Model):
    event: Annotated[Literal["session_start", "session_end", "context_clear"], _ANY_CASE]
    agent: str | None = None


class AgentLifecycle:
    """Fires when a worker starts or stops, or when an outside agent reports an event."""

    variables = ("event_type", "agent_id", "timestamp")

    def __init__(self, settings: Mapping[str, Any], context: SourceContext) -> None:
        self._settings = validate_settings(_LifecycleSettings, settings)
        self._context = context

    def hear(self, happening: JsonObject) -> Work | None:
        """Return the work for an agent's event, if it is one that this source fires on."""
        event = happening["event"]
        agent = happening["agent"]
        if event != self._settings.event or self._settings.agent not in (None, agent):
            return None
        return Work(
            source_id=f"event:{event}:{agent}:{happening['id']}",
            title=f"Agent lifecycle: {event}",
            metadata={
                "event_type": event,
                "agent_id": agent,
                "timestamp": self._context.now().isoformat(),
            },
        )


class _ResultSettings(Model):
    source_workflow_id: str | None = None
    status: Annotated[Literal["completed", "failed", "cancelled"] | None, _ANY_CASE] = None


class DispatchResult:
    """Fires when a run ends. It follows the feed from a durable cursor, so it misses no run."""

    variables = ("source_workflow_id", "dispatch_id", "status", "timestamp")

    def __init__(self, settings: Mapping[str, Any], context: SourceContext) -> None:
        self._settings = validate_settings(_ResultSettings, settings)
        self._context = context
        self._endings: AsyncGenerator[Event, None] | None = None

    async def next_work(self) -> Sequence[Work]:
        """Wait for a run to end, and return its work if it matches."""
        context = self._context
        assert isinstance(context, ConnectedSourceContext)
        if self._endings is None:
            statuses = [self._settings.status] if self._settings.status else RUN_ENDED
            self._endings = context.subscribe([f"run.{status}" for status in statuses])
        endings = self._endings
        try:
            return await self._work_for(await anext(endings), context)
        except (HistoryError, NotFoundError):
            return []
        except BaseException:
            self._endings = None  # The next subscription begins again before this event.
            await endings.aclose()
            raise

    async def _work_for(self, ending: Event, context: ConnectedSourceContext) -> list[Work]:
        if ending.time < context.since:
            return []
        state = await context.read_run(ending.run)
        created = state.run.created
        if not self._matches(created):
            return []
        status = str(state.run.status)
        work = Work(
            source_id=f"event:dispatch:{state.id}",
            title=f"Dispatch completed: {state.id} ({status})",
            metadata={
                "source_workflow_id": self._settings.source_workflow_id or created.workflow,
                "dispatch_id": state.id,
                "status": status,
                "timestamp": ending.time.isoformat(),
            },
            input={"run_id": state.id, "output": output_of(state)} | _failure_of(state.run),
            depth=(created.cause or {}).get("depth", 0) + 1,
        )
        return [work]

    def _matches(self, created: WorkflowRun.Created) -> bool:
        """Return whether a run is of the wanted workflow, or was started by the wanted source."""
        wanted = self._settings.source_workflow_id
        started_by = (created.cause or {}).get("source")
        if started_by == self._context.name:  # A source never fires on its own runs.
            return False
        if wanted == created.workflow:
            return True
        return not created.parent and wanted in (None, started_by)


def _failure_of(run: WorkflowRun) -> JsonObject:
    return {"error": run.error.to_json(), "failed_task": run.failed_task} if run.error else {}


TYPES = {"agent_lifecycle": AgentLifecycle, "dispatch_result": DispatchResult}
