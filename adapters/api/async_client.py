"""The client, for async callers."""

import os
from collections.abc import AsyncGenerator, Iterable, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import IO, Any, Self

from pydantic import BaseModel

from ...application.audit import archiving, exporting, importing, subscribing
from ...application.audit.archiving import Archived
from ...application.audit.importing import Imported
from ...application.items import history, statements
from ...application.items.statements import Outcome
from ...application.rebuilding import Rebuilt, rebuild
from ...application.what_ifs import what_if_last
from ...application.worker.options import WorkerOptions
from ...application.worker.worker import Worker
from ...domain.errors import InputError
from ...domain.events import Event
from ...domain.times import DurationLike, parse_duration, parse_time
from ...projections.audit.verification import Verification
from ...projections.history import Moment
from ...projections.reactor_state import ReactorState
from ...projections.replay.what_if import WhatIfSummary
from ...projections.run_state import RunSummary
from ..files.archive import ArchiveFolder
from ..files.configuration import read_configuration
from ..files.exports import ExportFile
from ..settings import Settings, read_settings
from ..wiring import Connection
from ..workflows.bundles import bundle_of
from ..workflows.finding import Declared
from ..workflows.loading import assembled
from ..workflows.workflow import Workflow
from .async_run import AsyncRun
from .recorded import Stored, find

Input = Mapping[str, Any] | BaseModel | None


def connect_async(
    url: str | None = None,
    *,
    namespace: str | None = None,
    actor: str | None = None,
    config: str | os.PathLike[str] | None = None,
) -> "AsyncClient":
    """Return a client of the store at `url`, else at WAKELINE_URL, else of the embedded server.

    `actor` is recorded on every command, and defaults to the user of this process. `config` names
    the one file to read triggers from, in place of every `workflow.yaml`.
    """
    settings = read_settings(url, namespace, actor, config)
    read_configuration(settings.config).triggers()  # One bad trigger stops start-up.
    return AsyncClient(settings)


class AsyncClient:
    """Starts, finds and works on runs. It connects on first use, and belongs to one event loop."""

    def __init__(self, settings: Settings) -> None:
        self._connection = Connection(settings)
        self._engine = self._connection.engine

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Close the connections. Runs go on without this client."""
        await self._connection.close()

    async def start(
        self, workflow: Workflow | str, input: Input = None, *, key: str | None = None
    ) -> AsyncRun:
        """Start a run of a workflow or a registered name, for workers to take up.

        A repeat with the same `key` gives the same run, or is refused if its input differs.
        """
        plan = workflow if isinstance(workflow, str) else assembled(workflow).plan
        started = await self._engine.start(plan, input, key)
        return AsyncRun(self._engine, Stored(self._engine, started.run))

    async def run(
        self,
        workflow: Workflow,
        input: Input = None,
        *,
        key: str | None = None,
        concurrency: int = WorkerOptions.concurrency,
        lease: DurationLike = WorkerOptions.lease,
        queues: Sequence[str] = (),
    ) -> AsyncRun:
        """Start a run, and work on it here until it ends or pauses."""
        options = WorkerOptions(concurrency, parse_duration(lease), queues=queues)
        plan = assembled(workflow).plan

        async def start() -> str:
            return (await self._engine.start(plan, input, key)).run

        run = await Worker(self._engine, bundle_of([workflow]), options).finish(start)
        return AsyncRun(self._engine, Stored(self._engine, run))

    async def work(
        self,
        *workflows: Declared,
        concurrency: int = WorkerOptions.concurrency,
        lease: DurationLike = WorkerOptions.lease,
        grace: DurationLike = WorkerOptions.grace,
        until_idle: bool = False,
        queues: Sequence[str] = (),
        only_queues: bool = False,
    ) -> None:
        """Be a worker for these workflows, graphs and reactors. A cancel gives tasks `grace`."""
        if not workflows and not self._engine.package_folder():
            raise InputError("a worker needs at least one workflow.")
        options = WorkerOptions(
            concurrency, parse_duration(lease), parse_duration(grace), queues, only_queues
        )
        await Worker(self._engine, bundle_of(workflows), options).serve(until_idle)

    async def emit(self, name: str, value: Any) -> None:
        """Give a value to the accumulators of that name. It is stored when this returns."""
        await self._engine.reactors.emit(name, value)

    async def reactor(self, name: str, at: Moment = None) -> ReactorState:
        """Return a reactor's values and its latest firing, now or at a position or a time."""
        return await self._engine.reactors.state(name, at)

    async def get(self, run: str | os.PathLike[str]) -> AsyncRun:
        """Return a run by its id, a unique prefix or `"last"`; an exported one by `FILE[:RUN]`."""
        return AsyncRun(self._engine, await find(self._engine, str(run)))

    async def runs(
        self, *, workflow: str | None = None, status: str | None = None, limit: int | None = None
    ) -> list[RunSummary]:
        """Return a row for each run that matches, newest first."""
        await self._engine.open()
        return [row async for row in self._engine.reader.newest(workflow, status, limit)]

    async def replay(self, workflow: Workflow, *, last: int) -> WhatIfSummary:
        """Try a definition on the last so many ended runs of its name, and sum up what changes."""
        return await what_if_last(self._engine, assembled(workflow).plan, last)

    async def export(self, file: IO[str], *, since: datetime | str | None = None) -> None:
        """Write every run, or each with an event at or after a time, as JSON Lines."""
        moment = None if since is None else parse_time(since)
        async for lines in exporting.export(self._engine, None, moment):
            file.writelines(f"{line}\n" for line in lines)

    async def import_(self, path: str | os.PathLike[str]) -> Imported:
        """Verify a whole export, then store its runs. Unfinished ones arrive paused."""
        return await self._import(ExportFile(Path(path), self._engine.store.audit_key))

    async def _import(self, file: ExportFile) -> Imported:
        file.require_whole()
        return await importing.store_all(self._engine, file.arrivals())

    async def verify(
        self, path: str | os.PathLike[str] | None = None
    ) -> AsyncGenerator[Verification, None]:
        """Yield the verdict on each stored run, or on each of an export up to its first fault."""
        if path is not None:
            for verdict in ExportFile(Path(path), self._engine.store.audit_key).verify():
                yield verdict
            return
        await self._engine.open()
        async for run in exporting.every_run(self._engine):
            yield await exporting.verify(self._engine, run)

    async def archive(self, *, older_than: DurationLike, to: str | os.PathLike[str]) -> Archived:
        """Move the runs that ended so long ago out of the store, into compressed exports."""
        seconds = parse_duration(older_than)
        folder = ArchiveFolder(Path(to), self._engine.store.audit_key)
        return await archiving.archive(self._engine, seconds, folder)

    async def rebuild(self) -> Rebuilt:
        """Make the queues, timers, indexes and feed again from the events. Stop workers first."""
        return await rebuild(self._engine)

    def subscribe(
        self, name: str, types: str | Iterable[str] | None = None, *, until_idle: bool = False
    ) -> AsyncGenerator[Event, None]:
        """Yield every event, in order within each run and at least once, from a durable cursor.

        `types` may hold patterns such as `"run.*"`. An event counts as handled when a later one
        is asked for. With `until_idle` it ends once it has caught up.
        """
        name, wanted = subscribing.subscriber_name(name), subscribing.event_types(types)
        return subscribing.subscribe(self._engine, name, wanted, until_idle)

    async def unsubscribe(self, name: str) -> None:
        """Drop a subscriber's cursor, so that no run is kept from the archive for it."""
        await subscribing.unsubscribe(self._engine, subscribing.subscriber_name(name))

    async def exec(
        self, text: str, /, *, at: Moment = None, dry_run: bool = False, **parameters: Any
    ) -> Outcome:
        """Run a ruki statement, in which `$name` is a parameter, bound as a value.

        A select can look `at` the past. A `dry_run` gives the whole cascade, and stores nothing.
        """
        return await statements.execute(self._engine, text, parameters, at, dry_run)

    async def create_item(self, **fields: Any) -> Outcome:
        """Create an item, through the same gate as a statement."""
        return await statements.change_one(self._engine, "create", None, fields)

    async def update_item(self, item: str, /, **fields: Any) -> Outcome:
        """Set some fields of an item, through the same gate as a statement."""
        return await statements.change_one(self._engine, "update", str(item), fields)

    async def delete_item(self, item: str, /) -> Outcome:
        """Delete an item, through the same gate as a statement."""
        return await statements.change_one(self._engine, "delete", str(item), {})

    async def item_history(self, item: str, /) -> list[Event]:
        """Return an item's events, denials included."""
        return await history.item_history(self._engine, item)
