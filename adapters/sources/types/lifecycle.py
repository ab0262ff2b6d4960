"""`agent_lifecycle` and `dispatch_result`: what happens to workers, agents and runs."""

from collections.abc import AsyncGenerator, Mapping, Sequence
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from ....application.audit.subscribing import subscribe
from ....application.sources.registry import subscriber_of
from ....application.sources.strategies import SourceContext
from ....domain.errors import HistoryError, NotFoundError
from ....domain.events import Event
from ....domain.fields import Model, lower_case
from ....domain.sources.definition import Work
from ....domain.statuses import RUN_ENDED
from ....domain.values import JsonObject
from ....projections.run_state import output_of
from ..discovery import checked

_ANY_CASE = BeforeValidator(lower_case)


class _LifecycleSettings(Model):
    event: Annotated[Literal["session_start", "session_end", "context_clear"], _ANY_CASE]
    agent: str | None = None


class AgentLifecycle:
    """Hears of the sessions of workers, and of what outside agents report."""

    variables = ("event_type", "agent_id", "timestamp")

    def __init__(self, settings: Mapping[str, Any], context: SourceContext) -> None:
        self._settings, self._context = checked(_LifecycleSettings, settings), context

    def hear(self, happening: JsonObject) -> Work | None:
        """Return the work for an agent's `event`, whose `id` tells a repeat."""
        event, agent = happening["event"], happening["agent"]
        if event != self._settings.event or self._settings.agent not in (None, agent):
            return None
        metadata = {
            "event_type": event,
            "agent_id": agent,
            "timestamp": self._context.now().isoformat(),
        }
        return Work(
            f"event:{event}:{agent}:{happening['id']}",
            f"Agent lifecycle: {event}",
            metadata=metadata,
        )


class _ResultSettings(Model):
    source_workflow_id: str | None = None
    status: Annotated[Literal["completed", "failed", "cancelled"] | None, _ANY_CASE] = None


class DispatchResult:
    """Fires when a run ends. It follows the feed from a durable cursor, so it misses none."""

    variables = ("source_workflow_id", "dispatch_id", "status", "timestamp")

    def __init__(self, settings: Mapping[str, Any], context: SourceContext) -> None:
        self._settings, self._context = checked(_ResultSettings, settings), context
        self._endings: AsyncGenerator[Event, None] | None = None

    async def next_work(self) -> Sequence[Work]:
        """Wait for a run to end, and return its work if it matches."""
        engine, status = self._context._engine, self._settings.status
        assert engine
        types = frozenset(f"run.{one}" for one in ([status] if status else RUN_ENDED))
        self._endings = self._endings or subscribe(
            engine, subscriber_of(self._context.name), types, False
        )
        try:
            return await self._work(await anext(self._endings))
        except (HistoryError, NotFoundError):
            return []
        except BaseException:
            endings, self._endings = self._endings, None  # It begins again before this event.
            await endings.aclose()
            raise

    async def _work(self, ending: Event) -> list[Work]:
        context, wanted = self._context, self._settings.source_workflow_id
        if ending.time < context.since or not context._engine:
            return []
        fold = await context._engine.reader.fold(ending.run)
        created, cause = fold.run.created, fold.run.created.cause or {}
        source, depth = cause.get("source"), cause.get("depth", 0) + 1
        matches = wanted == created.workflow or (not created.parent and wanted in (None, source))
        if not matches or source == context.name:
            return []
        status = str(fold.run.status)
        metadata = {"source_workflow_id": wanted or created.workflow, "dispatch_id": fold.id}
        metadata |= {"status": status, "timestamp": ending.time.isoformat()}
        passed, title = (
            {"run_id": fold.id, "output": output_of(fold)},
            f"Dispatch completed: {fold.id} ({status})",
        )
        return [
            Work(f"event:dispatch:{fold.id}", title, metadata=metadata, input=passed, depth=depth)
        ]


TYPES = {"agent_lifecycle": AgentLifecycle, "dispatch_result": DispatchResult}
