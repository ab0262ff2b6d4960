"""Tells when a worker has no work left, for `--until-idle`."""

import anyio

from ...domain.ids import BULK_WORKFLOW
from ...domain.runs.state import FoldedRun
from ..code.registry import CodeRegistry
from ..commit.observers import CommitObservers
from ..ports.event_store import Commit
from ..queries.search import RunSearch
from ..retrying import retry_forever
from ..runners.automation import Automation
from ..runners.reactors import ReactorRunner
from .dispatcher import Dispatcher

_POLL_SECONDS = 0.1
# Partitions are not counted at one instant, so one idle check is not enough.
_IDLE_CHECKS_IN_A_ROW = 2


class IdleWatch:
    """Checks a worker's attempts, the runs of its workflows, and its reactors."""

    def __init__(
        self,
        code: CodeRegistry,
        observers: CommitObservers,
        search: RunSearch,
        dispatcher: Dispatcher,
        automation: Automation,
        reactors: ReactorRunner,
    ) -> None:
        self._code = code
        self._observers = observers
        self._search = search
        self._dispatcher = dispatcher
        self._automation = automation
        self._reactors = reactors
        self._changed_workflows: set[str] = set()

    async def wait_until_idle(self) -> None:
        """Return once no work is left, and none is about to be started."""
        self._observers.on_run_commit.append(self._note_change)
        try:
            idle_checks = 0
            while idle_checks < _IDLE_CHECKS_IN_A_ROW:
                await anyio.sleep(_POLL_SECONDS)
                self._changed_workflows.clear()
                await self._automation.catch_up()
                if await retry_forever(self._has_work_left):
                    idle_checks = 0
                else:
                    idle_checks += 1
        finally:
            self._observers.on_run_commit.remove(self._note_change)

    def _note_change(self, state: FoldedRun, commit: Commit) -> None:
        self._changed_workflows.add(state.plan.name)

    async def _has_work_left(self) -> bool:
        if self._dispatcher.attempts:
            return True
        workflows = await self._served_workflows()
        for workflow in workflows:
            if await self._search.count_active(workflow):
                return True
        for reactor in self._code.reactors:
            if not await self._reactors.is_idle(reactor):
                return True
        # A run that ended after the triggers had caught up may be about to start another.
        return not workflows.isdisjoint(self._changed_workflows)

    async def _served_workflows(self) -> set[str]:
        starter = self._dispatcher.starter
        workflows = set(self._code.workflows)
        if workflows and "" in starter.queues:
            workflows.add(BULK_WORKFLOW)
        return workflows - await starter.paused.refresh()
