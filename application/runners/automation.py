"""The triggers and the sources, which run in every `worker` and every `serve`."""

from contextlib import suppress

from ...domain.errors import HistoryError, MissingHistoryError
from ..concurrency import task_group
from ..retrying import retry_while_damaged
from .snapshots import FirstSnapshots
from .sources import SourceRunner
from .triggers import TriggerRunner


class Automation:
    """Runs both. They need none of the code of workflows."""

    def __init__(
        self, triggers: TriggerRunner, sources: SourceRunner, snapshots: FirstSnapshots
    ) -> None:
        self._triggers = triggers
        self._sources = sources
        self._snapshots = snapshots

    async def run(self) -> None:
        """Run until cancelled."""
        async with task_group() as group:
            group.start_soon(self._triggers.run)
            group.start_soon(self._snapshots.run)
            group.start_soon(retry_while_damaged, self._sources.run)

    async def catch_up(self) -> None:
        """Do what is due now, for a worker that is about to call itself idle."""
        for runner in (self._triggers, self._sources):
            with suppress(HistoryError, MissingHistoryError):  # `run` logs it.
                await runner.catch_up()
