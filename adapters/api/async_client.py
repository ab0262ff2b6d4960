"""The client, for async callers."""

import os
from collections.abc import AsyncGenerator, Iterable, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import IO, Any, Self, Unpack

from pydantic import BaseModel

from ...application.backups.backup import BackedUp
from ...application.backups.streams import Restored
from ...application.bulk.requests import BulkRequest
from ...application.commands.archive import Archived
from ...application.commands.backfill import Backfilled
from ...application.commands.erase import Erased
from ...application.commands.imports import Imported
from ...application.commands.items import Outcome
from ...application.commands.rebuild import Rebuilt
from ...application.commands.start_options import StartOptions
from ...application.history.retainer import Retained
from ...application.queries.limits import LimitState
from ...application.queries.run_ref import RunRef
from ...application.worker.options import WorkerOptions
from ...domain.definitions.plan import Plan
from ...domain.errors import InputError
from ...domain.events import Event
from ...domain.times import DurationLike, parse_duration, parse_time
from ...projections.audit.verification import Verification
from ...projections.entity_state import EntityState
from ...projections.history import Moment
from ...projections.reactor_state import ReactorState
from ...projections.replay.what_if import WhatIfSummary
from ...projections.run_state import RunSummary
from ...projections.search.filter_options import (
    Filters,
    FiltersOrShort,
    ReplayFilters,
    require_no_blanks,
    without_blanks,
)
from ...projections.search.filters import RunFilter
from ...projections.search.findings import WhyAll
from ...projections.search.grouping import Group
from ...projections.source_state import SourceState
from ...projections.waiting import Waiting
from ..configuration import read_configuration
from ..debugging import code_check
from ..entities.entity import E, Entity, spec_of
from ..settings import CredentialProvider
from ..workflows.bundles import bundle_of
from ..workflows.finding import Declared
from ..workflows.loading import assemble_workflow
from ..workflows.workflow import WorkflowLike
from .async_entity import AsyncEntityHandle
from .async_run import AsyncRun, plan_or_name
from .connection import Connection, checked_settings
from .source_keys import SourceKeys, changed_source, new_source

Input = Mapping[str, Any] | BaseModel | None
Tagging = Mapping[str, str | int] | None


def connect_async(
    url: str | None = None,
    *,
    namespace: str | None = None,
    actor: str | None = None,
    config: str | os.PathLike[str] | None = None,
    credential_provider: CredentialProvider | None = None,
    history_url: str | None = None,
) -> "AsyncClient":
    """Return a client of the store at `url`, else at WAKELINE_URL, else of the embedded server.

    `actor` is recorded on every command, and defaults to the user of this process. `config` names
    the one file to read triggers from, in place of every `workflow.yaml`. `credential_provider` is
    called for each new connection, and returns a password or `(user, password)`. `history_url`
    takes the place of WAKELINE_HISTORY_URL.
    """
    return AsyncClient(
        Connection.to(
            checked_settings(url, namespace, actor, config, credential_provider, history_url)
        )
    )


class AsyncClient:
    """Starts, finds and works on runs. It connects on first use, and belongs to one event loop."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._services = connection.services
        self._commands = connection.services.commands
        self._queries = connection.services.queries
        self._actor = connection.settings.actor

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Close the connections. Runs go on without this client."""
        await self._services.close()

    async def start(
        self,
        workflow: WorkflowLike | str,
        input: Input = None,
        *,
        key: str | None = None,
        tags: Tagging = None,
        priority: int | None = None,
        delay: DurationLike | None = None,
        at: datetime | str | None = None,
    ) -> AsyncRun:
        """Start a run of a workflow or a registered name, for workers to take up.

        A repeat with the same `key` gives the same run, or is refused if its input differs.
        `tags` are short texts by which it can be found. A free slot takes the highest `priority`.
        With `delay` or `at`, the run is pending until then.
        """
        options = StartOptions.checked(key=key, tags=tags, priority=priority, delay=delay, at=at)
        started = await self._commands.starts.start(
            plan_or_name(workflow), input, self._actor, options
        )
        return AsyncRun(self._connection, started.run)

    async def run(
        self,
        workflow: WorkflowLike,
        input: Input = None,
        *,
        key: str | None = None,
        tags: Tagging = None,
        priority: int | None = None,
        delay: DurationLike | None = None,
        at: datetime | str | None = None,
        concurrency: int = WorkerOptions.concurrency,
        lease: DurationLike = WorkerOptions.lease,
        queues: Sequence[str] = (),
    ) -> AsyncRun:
        """Start a run, and work on it here until it ends or pauses."""
        options = WorkerOptions(concurrency, parse_duration(lease), queues=queues)
        assemble_workflow(workflow)  # It raises for anything but a valid workflow.

        async def start() -> str:
            run = await self.start(
                workflow, input, key=key, tags=tags, priority=priority, delay=delay, at=at
            )
            return run.id

        worker = self._services.new_worker(bundle_of([workflow]), options)
        return AsyncRun(self._connection, RunRef(await worker.finish(start)))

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
        """Be a worker for workflows, graphs, reactors and entities. A cancel gives `grace`."""
        config = self._connection.settings.config
        if not workflows and not read_configuration(config).package_folder():
            raise InputError("a worker needs at least one workflow.")
        options = WorkerOptions(
            concurrency, parse_duration(lease), parse_duration(grace), queues, only_queues
        )
        await self._services.new_worker(bundle_of(workflows), options).serve(until_idle)

    async def publish(self, name: str, payload: Input = None, *, key: str | None = None) -> None:
        """Announce an event to the runs that wait for it, and the workflows that it starts.

        It is stored when this returns. For a day, one `key` counts once.
        """
        await self._commands.publications.publish(name, payload, self._actor, key)

    def entity(self, entity: type[E], key: str) -> AsyncEntityHandle[E]:
        """Return a handle on the entity of a class that has a key."""
        return AsyncEntityHandle(self._connection, entity, key)

    async def entities(
        self,
        entity: type[Entity] | str,
        *,
        where: Mapping[str, Any] | None = None,
        refused: bool = False,
        at: datetime | str | None = None,
        limit: int | None = None,
    ) -> list[EntityState]:
        """Return the entities of a class or a type's name, in the order of their keys.

        `where` gives the values of fields. With `refused`, they must have refused a sent command.
        """
        name = entity if isinstance(entity, str) else spec_of(entity).name
        if isinstance(where, Mapping) and not isinstance(entity, str):
            spec_of(entity).check_fields(where)
        return await self._queries.entities.find(name, where, refused=refused, at=at, limit=limit)

    async def sources(self) -> list[SourceState]:
        """Return each source, with its next time, its last run and its last error."""
        return await self._queries.sources.all()

    async def create_source(
        self, name: str, workflow: WorkflowLike | str, **keys: Unpack[SourceKeys]
    ) -> SourceState:
        """Create a source of runs: a `schedule`, or a `trigger` as in `workflow.yaml`."""
        plan = plan_or_name(workflow)
        definition = new_source(name, plan if isinstance(plan, str) else plan.name, keys)
        if not isinstance(plan, str):
            await self._commands.workflows.register(plan, replace=False)
        await self._commands.sources.create(name, definition, self._actor)
        return await self._queries.sources.state(name)

    async def update_source(self, name: str, **keys: Unpack[SourceKeys]) -> SourceState:
        """Change these keys of a source, and keep its others."""
        definition = changed_source(await self._queries.sources.state(name), keys)
        await self._commands.sources.update(name, definition, self._actor)
        return await self._queries.sources.state(name)

    async def delete_source(self, name: str) -> None:
        """Delete a source. Work that it has already found is still started."""
        await self._commands.sources.delete(name, self._actor)

    async def emit(self, name: str, value: Any, *, key: str | None = None) -> None:
        """Give a value to the accumulators of that name. It is stored when this returns.

        One `key` counts once, for as long as it is among a reactor's latest 10,000.
        """
        await self._commands.reactors.emit(name, value, self._actor, key=key)

    async def reactor(self, name: str, at: Moment = None) -> ReactorState:
        """Return a reactor's values and its latest firing, now or at a position or a time."""
        return await self._queries.reactors.state(name, at)

    async def get(
        self,
        run: str | os.PathLike[str] | None = None,
        *,
        workflow: str | None = None,
        key: str | None = None,
    ) -> AsyncRun:
        """Return a run by its id, a unique prefix or `"last"`; an exported one by `FILE[:RUN]`.

        A `workflow` and a start `key`, or `"WORKFLOW/KEY"`, give that run or its latest retry.
        """
        return AsyncRun(self._connection, await find_run(self._connection, run, workflow, key))

    async def runs(
        self, *, limit: int | None = None, **filters: Unpack[FiltersOrShort]
    ) -> list[RunSummary]:
        """Return a row for each run that passes the filters, newest first."""
        wanted = await self._queries.selections.parse(without_blanks(filters))
        return [row async for row in self._queries.selections.newest(wanted, limit)]

    async def count(self, **filters: Unpack[FiltersOrShort]) -> int:
        """Return how many runs pass the filters."""
        return await self._queries.selections.count(await self._parse(filters))

    async def groups(self, by: str, **filters: Unpack[FiltersOrShort]) -> list[Group]:
        """Count the runs by a tag, a key of their input, or a field.

        The fields are `workflow`, `status`, `error`, `failed-task`, `version`, `minute`, `hour`
        and `day`.
        """
        return await self._queries.selections.groups(await self._parse(filters), by)

    async def why(self, **filters: Unpack[FiltersOrShort]) -> WhyAll:
        """Return what the runs have in common, against the other runs of their workflows."""
        return await self._queries.selections.why(await self._parse(filters))

    async def waiting(self, **filters: Unpack[FiltersOrShort]) -> list[Waiting]:
        """Return the tasks that wait for a signal, each with its prompt and deadline."""
        return [wait async for wait in self._queries.selections.waiting(await self._parse(filters))]

    async def bulk(
        self,
        action: str,
        *,
        rate: str | None = None,
        set: Mapping[str, Any] | None = None,
        to: WorkflowLike | str | None = None,
        again: bool = False,
        force: bool = False,
        retry: bool = False,
        signal: str | None = None,
        payload: Any = None,
        reason: str | None = None,
        **filters: Unpack[FiltersOrShort],
    ) -> AsyncRun:
        """Act on every run that passes the filters, and return the run that has done so.

        The actions are `retry` (with `set`, `to` and `again`), `cancel` (`force`), `pause`,
        `resume` (`retry`), `signal` (`signal`, `payload`), `migrate` (`to`) and `erase` (`reason`).
        If this call is interrupted, any worker carries the action on.
        """
        options = {
            "set": set,
            "to": None if to is None else plan_or_name(to),
            "again": again,
            "force": force,
        }
        options |= {"retry": retry, "signal": signal, "payload": payload, "reason": reason}
        request = BulkRequest(action, options, rate)
        require_no_blanks(filters)
        prepared = await self._commands.bulk.prepare(request, await self._parse(filters))
        run = await self._commands.bulk.start(prepared, self._actor)
        await self._services.new_bulk_worker().finish_run(run.id)
        return AsyncRun(self._connection, run)

    async def pause_workflow(self, name: str) -> None:
        """Begin none of a workflow's tasks until it is resumed. Starts are accepted, and wait."""
        await self._commands.workflows.pause(name, self._actor)

    async def resume_workflow(self, name: str) -> None:
        """Let a paused workflow go on."""
        await self._commands.workflows.resume(name)

    async def limits(self) -> list[LimitState]:
        """Return each limit as it is in force, with its holders and waiters."""
        return await self._queries.limits.all()

    async def set_limit(
        self, name: str, *, concurrency: int | None = None, rate: str | None = None
    ) -> None:
        """Override what the workflows declare for a limit, until it is reset."""
        await self._commands.limits.set(name, self._actor, concurrency=concurrency, rate=rate)

    async def reset_limit(self, name: str) -> None:
        """Let a limit's declared bounds hold again."""
        await self._commands.limits.reset(name, self._actor)

    async def backfill(self, source: str, start: datetime | str, end: datetime | str) -> Backfilled:
        """Start a schedule's runs for its times from `start` to `end`, each once."""
        return await self._commands.backfill.backfill(source, start, end, self._actor)

    async def replay(
        self, workflow: WorkflowLike, *, last: int | None = None, **filters: Unpack[ReplayFilters]
    ) -> WhatIfSummary:
        """Try a definition on ended runs of its name, or the `last` so many, and sum up."""
        code = assemble_workflow(workflow)
        wanted = await self._parse(filters)
        return await self._queries.workflows.what_if(code.plan, last, wanted, code_check(code))

    async def export(
        self, file: IO[str], *, since: datetime | str | None = None, **filters: Unpack[Filters]
    ) -> None:
        """Write every run as JSON Lines: or each with an event `since` a time, or by filters."""
        moment = None if since is None else parse_time(since)
        async for lines in self._queries.audit.export_all(moment, await self._parse(filters)):
            file.writelines(f"{line}\n" for line in lines)

    async def import_(self, path: str | os.PathLike[str]) -> Imported:
        """Verify a whole export, then store its runs. Unfinished ones arrive paused."""
        return await self._commands.imports.import_file(Path(path), self._actor)

    async def verify(
        self, path: str | os.PathLike[str] | None = None, *, attestation: str | None = None
    ) -> AsyncGenerator[Verification, None]:
        """Yield the verdict on each stored run, or on each of an export up to its first fault.

        With an `attestation`, the last verdict is on that.
        """
        if path is None:
            async for verdict in self._queries.verification.verify_all(attestation):
                yield verdict
        elif attestation is not None:
            raise InputError("an attestation is checked against the store, not against a file.")
        else:
            for verdict in self._queries.verification.verify_file(Path(path)):
                yield verdict

    async def archive(self, *, older_than: DurationLike, to: str | os.PathLike[str]) -> Archived:
        """Move the runs that ended so long ago out of the store, into compressed exports."""
        return await self._commands.archive.archive(parse_duration(older_than), Path(to))

    async def rebuild(self) -> Rebuilt:
        """Make the queues, timers, indexes and feed again from the events. Stop workers first."""
        return await self._commands.rebuild.rebuild(self._actor)

    async def retain(self) -> Retained:
        """Copy to the history database, and move and delete all that is due. Workers do too."""
        return await self._commands.retention.run_once()

    async def backup(self, path: str | os.PathLike[str], *, secrets: bool = False) -> BackedUp:
        """Write all primary data of the namespace to a file. Webhooks' `secrets` are optional."""
        return await self._commands.backup.backup(Path(path), bool(secrets))

    async def restore(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        from_history: bool = False,
        resume: bool = False,
    ) -> Restored:
        """Fill an empty namespace from a backup, or `from_history`.

        Unfinished runs arrive paused and sources disabled, unless they are to `resume`. By itself,
        `resume` lets go on what an earlier restore has stopped.
        """
        return await self._commands.restore.restore(
            None if path is None else Path(path), from_history, resume, self._actor
        )

    async def erase(self, *runs: str, reason: str) -> Erased:
        """Erase the data of ended runs and of their children, from both stores, for good."""
        ids = [(await self._queries.runs.find_stored(str(run))).id for run in runs]
        return await self._commands.erase.erase(ids, reason, self._actor)

    async def attest(self) -> str:
        """Return `N:HASH`, which covers every run that has ended, for a later `verify`."""
        return await self._queries.verification.attest()

    def subscribe(
        self, name: str, types: str | Iterable[str] | None = None, *, until_idle: bool = False
    ) -> AsyncGenerator[Event, None]:
        """Yield every event, in order within each run and at least once, from a durable cursor.

        `types` may hold patterns such as `"run.*"`. An event counts as handled when a later one
        is asked for. With `until_idle` it ends once it has caught up.
        """
        return self._queries.feed.subscribe(name, types, until_idle)

    async def unsubscribe(self, name: str) -> None:
        """Drop a subscriber's cursor, so that no run is kept from the archive for it."""
        await self._commands.subscribers.unsubscribe(name)

    async def exec(
        self, text: str, /, *, at: Moment = None, dry_run: bool = False, **parameters: Any
    ) -> Outcome:
        """Run a ruki statement, in which `$name` is a parameter, bound as a value.

        A select can look `at` the past. A `dry_run` gives the whole cascade, and stores nothing.
        """
        return await self._commands.items.execute(
            text, parameters, self._actor, at=at, dry_run=dry_run
        )

    async def create_item(self, **fields: Any) -> Outcome:
        """Create an item, through the same gate as a statement."""
        return await self._commands.items.create(fields, self._actor)

    async def update_item(self, item: str, /, **fields: Any) -> Outcome:
        """Set some fields of an item, through the same gate as a statement."""
        return await self._commands.items.update(item, fields, self._actor)

    async def delete_item(self, item: str, /) -> Outcome:
        """Delete an item, through the same gate as a statement."""
        return await self._commands.items.delete(item, self._actor)

    async def item_history(self, item: str, /) -> list[Event]:
        """Return an item's events, denials included."""
        return await self._queries.items.history(item)

    async def _parse(self, filters: Mapping[str, Any]) -> RunFilter:
        return await self._queries.selections.parse(filters)


async def find_run(
    connection: Connection,
    reference: str | os.PathLike[str] | None,
    workflow: str | None,
    key: str | None,
) -> RunRef:
    """Return the run that the arguments of `get` name."""
    runs = connection.services.queries.runs
    if reference is not None and workflow is None and key is None:
        return await runs.find(str(reference))
    if reference is None and isinstance(workflow, str) and key is not None:
        return await runs.find_by_key(workflow, key)
    raise InputError("give either a run, or the name of a workflow and a key.")


async def store_start(
    workflow: Plan | str, input: Input, options: StartOptions, connection: Connection
) -> RunRef:
    """Make a start whose caller has run the middleware in its own thread."""
    starts = connection.services.commands.starts
    return (await starts.start_unwrapped(workflow, input, connection.settings.actor, options)).run
