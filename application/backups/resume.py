"""Lets go on what a restore has paused or disabled."""

from contextlib import suppress

from ...domain.errors import NotFoundError, RefusedError
from ..commands.entities import EntityCommands
from ..commands.reactors import ReactorCommands
from ..commands.runs import RunCommands
from ..commands.sources import SourceCommands
from ..concurrency import map_concurrently
from ..history.records import scan_records
from ..ports.records import Records
from ..queries.run_ref import RunRef
from ..session import StoreSession
from .streams import Restored


class Resumer:
    """What was paused or disabled before the restore stays so."""

    def __init__(
        self,
        session: StoreSession,
        records: Records,
        runs: RunCommands,
        sources: SourceCommands,
        reactors: ReactorCommands,
        entities: EntityCommands,
    ) -> None:
        self._session = session
        self._records = records
        self._runs = runs
        self._sources = sources
        self._reactors = reactors
        self._entities = entities

    async def resume(self, actor: str) -> Restored:
        """Resume the runs, reactors and entities, and enable the sources."""
        report = Restored(resumed=True)

        async def resume_one(held: str) -> None:
            kind, _, name = held.partition(":")
            with suppress(NotFoundError, RefusedError):  # Somebody has cancelled or removed it.
                if kind == "run":
                    await self._runs.resume(RunRef(name), actor)
                    report.active_runs.append(name)
                elif kind == "source":
                    await self._sources.set_enabled(name, True, actor)
                    report.sources.append(name)
                elif kind == "entity":
                    await self._entities.resume_stream(name, actor)
                    report.entities += 1
                else:
                    await self._reactors.steer(name, "resume", actor)
                    report.reactors.append(name)

        await self._session.open(writing=True)
        for partition in self._session.partitions:
            async for page in scan_records(self._records, partition, "held_by_restore"):
                await map_concurrently(resume_one, page)
            await self._session.write(self._records.clear, partition, "held_by_restore")
        return report
