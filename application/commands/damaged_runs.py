"""Takes a run out of use whose history cannot be read, and so cannot take a cancel."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from ...domain.errors import HistoryError, NotFoundError
from ...domain.failures import SUBWORKFLOW_FAILED, Error
from ...domain.runs.commands import FailTask
from ...domain.statuses import RUN_UNFINISHED
from ...projections.record import JsonRecord
from ..commit.committer import Committer
from ..commit.unit_of_work import UnitOfWork
from ..outbox.relay import OutboxRelay
from ..ports.maintenance import Maintenance
from ..queries.search import RunSearch
from ..session import StoreSession


@dataclass(frozen=True)
class SetAside(JsonRecord):
    """A damaged run that has been taken out of use."""

    id: str
    set_aside_as: str
    """The key that now holds what its stream's key did."""


class DamagedRuns:
    """What the run's history would have said is found from the index and the outbox instead."""

    def __init__(
        self,
        session: StoreSession,
        maintenance: Maintenance,
        committer: Committer,
        relay: OutboxRelay,
        search: RunSearch,
    ) -> None:
        self._session = session
        self._maintenance = maintenance
        self._committer = committer
        self._relay = relay
        self._search = search

    async def is_damaged(self, run: str) -> bool:
        """Return whether a run's own events cannot be folded."""
        try:
            await self._committer.submit(run, lambda _: None, actor="")
        except HistoryError:
            return True
        except NotFoundError:  # It has ended, and left Redis.
            return False
        return False

    async def unfinished_children(self, run: str) -> list[str]:
        """Return the ids of the children that the index has for a run."""
        return [
            row.id
            for status in RUN_UNFINISHED
            async for row in self._search.newest(status=status)
            if row.parent == run
        ]

    async def set_aside(self, run: str, actor: str) -> SetAside:
        """Keep a run's stream under another key, fail its parent's task, and free its places."""
        summary = await self._search.summary(run)
        # The parent comes first: if this is interrupted afterwards, it cannot be asked for again.
        if summary and summary.parent:
            with suppress(NotFoundError, HistoryError):
                await self._committer.submit(summary.parent, partial(_fail_caller, run), actor)
        key = await self._session.write(self._maintenance.set_aside, run, summary)
        # Their handlers find the run gone. Workers would deliver them too, some seconds later.
        await self._relay.deliver_all_for(run, actor)
        return SetAside(run, key)


def _fail_caller(child: str, unit: UnitOfWork) -> None:
    error = Error(SUBWORKFLOW_FAILED, f"the child run {child} was damaged, and has been set aside.")
    for name in list(unit.state.readiness.with_children):
        task = unit.state.tasks[name]
        if task.child == child:
            position = task.started_position
            unit.decide(FailTask(task=name, started_position=position, holder=child, error=error))
