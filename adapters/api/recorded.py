"""Where a handle's run is read from: the store, or an export."""

from collections.abc import AsyncIterator
from datetime import datetime

from ...application.audit import exporting
from ...application.engine import Engine
from ...application.logs import logger
from ...application.retrying import COMMAND_RETRY_SECONDS, retry_for
from ...domain.errors import RefusedError
from ...domain.events import StoredEvent
from ...domain.runs.state import FoldedRun
from ...domain.statuses import RUN_ENDED
from ...projections.audit.exports import ExportWriter
from ...projections.audit.verification import Verification
from ...projections.history import History
from ...projections.updates import queues_with_work
from ..files.exports import ExportFile, export_named


class Stored:
    """A run in the store."""

    def __init__(self, engine: Engine, run: str) -> None:
        self._engine = engine
        self.id = run

    async def fold(self) -> FoldedRun:
        """Return the run as it stands."""
        await self._engine.open()
        return await self._engine.reader.fold(self.id)

    async def history(self) -> History:
        """Return all of its events."""
        await self._engine.open()
        return await self._engine.reader.history(self.id)

    async def pages(self, follow: bool) -> AsyncIterator[list[StoredEvent]]:
        """Yield its events so far or, to `follow`, until it has ended."""
        await self._engine.open()
        reader = self._engine.reader
        async for page in reader.follow(self.id) if follow else reader.pages(self.id):
            yield page

    async def outlook(self, fold: FoldedRun) -> tuple[bool | None, datetime | None]:
        """Return whether a live worker could take its tasks, and the time."""
        if fold.run.status in RUN_ENDED:
            return None, None
        store, family = self._engine.store, {self.id}
        parent = (fold.run.created.parent or {}).get("run")
        while parent and (row := await self._engine.reader.summary(parent)):
            family.add(parent)
            parent = row.parent
        workers = await retry_for(COMMAND_RETRY_SECONDS, store.leases.live)
        able = [one for one in workers if fold.plan.name in one.workflows]
        able = [one for one in able if one.run is None or one.run in family]
        served = {queue for one in able for queue in one.queues}
        return bool(able) and queues_with_work(fold) <= served, store.now(0)

    async def export(self) -> AsyncIterator[list[str]]:
        """Yield the lines of an export of it and its children."""
        async for lines in exporting.export(self._engine, [self.id]):
            yield lines

    async def verify(self, head: str | None) -> Verification:
        """Check its chain and its transitions."""
        await self._engine.open()
        return await exporting.verify(self._engine, self.id, head)

    def live(self) -> str:
        """Return the id by which it can be steered or waited for."""
        return self.id


class Exported:
    """A run in a file. No server is needed to read it."""

    def __init__(self, file: ExportFile, pick: str) -> None:
        self._file = file
        self._history = file.history(pick)
        self.id = self._history.run
        if file.is_unchecked:
            logger().warning("this export's hashes were not checked", cure="set WAKELINE_AUDIT_KEY")

    async def fold(self) -> FoldedRun:
        """Return the run as it was exported."""
        return self._history.state

    async def history(self) -> History:
        """Return all of its events."""
        return self._history

    async def pages(self, follow: bool) -> AsyncIterator[list[StoredEvent]]:
        """Yield its events."""
        yield self._history.events

    async def outlook(self, fold: FoldedRun) -> tuple[bool | None, datetime | None]:
        """Return that nothing is known of workers, or of the time since."""
        return None, None

    async def export(self) -> AsyncIterator[list[str]]:
        """Yield the lines of an export of it and its children."""
        writer = ExportWriter(self._file.is_keyed)
        yield [writer.opening()]
        for history in self._file.family(self.id):
            yield list(writer.whole(history))
        yield [writer.closing()]

    async def verify(self, head: str | None) -> Verification:
        """Check its chain and its transitions."""
        return next(self._file.verify(self.id, head))

    def live(self) -> str:
        """Refuse: a file does not change."""
        raise RefusedError(f'run {self.id} is being read from a file. "wakeline import" stores it.')


Recorded = Stored | Exported


async def find(engine: Engine, reference: str) -> Recorded:
    """Return the run that an id, a prefix, `last` or `FILE[:RUN]` names."""
    if named := export_named(reference):
        return Exported(ExportFile(named[0], engine.store.audit_key), named[1])
    await engine.open()
    return Stored(engine, await engine.reader.resolve(reference))
