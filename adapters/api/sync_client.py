"""The client, for sync callers."""

import os
from collections.abc import (
    AsyncGenerator,
    Awaitable,
    Callable,
    Generator,
    Iterable,
    Mapping,
    Sequence,
)
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import IO, Any, Self, TypeVar, Unpack

from ...application.backups.backup import BackedUp
from ...application.backups.streams import Restored
from ...application.commands.archive import Archived
from ...application.commands.backfill import Backfilled
from ...application.commands.erase import Erased
from ...application.commands.imports import Imported
from ...application.commands.items import Outcome
from ...application.commands.rebuild import Rebuilt
from ...application.commands.start_options import StartOptions, WrappedStart
from ...application.history.retainer import Retained
from ...application.queries.limits import LimitState
from ...application.queries.run_ref import RunRef
from ...application.worker.options import WorkerOptions
from ...domain.errors import ClosedError
from ...domain.events import Event
from ...domain.times import DurationLike
from ...projections.audit.verification import Verification
from ...projections.entity_state import EntityState
from ...projections.history import Moment
from ...projections.reactor_state import ReactorState
from ...projections.replay.what_if import WhatIfSummary
from ...projections.run_state import RunSummary
from ...projections.search.filter_options import Filters, FiltersOrShort, ReplayFilters
from ...projections.search.findings import WhyAll
from ...projections.search.grouping import Group
from ...projections.source_state import SourceState
from ...projections.waiting import Waiting
from ..entities.entity import E, Entity
from ..settings import CredentialProvider
from ..workflows.finding import Declared
from ..workflows.workflow import WorkflowLike
from .async_client import AsyncClient, Input, Tagging, find_run, store_start
from .async_run import plan_or_name
from .connection import checked_settings
from .portal import Portal
from .source_keys import SourceKeys
from .sync_entity import EntityHandle
from .sync_run import Run

_T = TypeVar("_T")


def connect(
    url: str | None = None,
    *,
    namespace: str | None = None,
    actor: str | None = None,
    config: str | os.PathLike[str] | None = None,
    credential_provider: CredentialProvider | None = None,
    history_url: str | None = None,
) -> "Client":
    """Return a client of the store at `url`, else at WAKELINE_URL, else of the embedded server.

    `actor` is recorded on every command, and defaults to the user of this process. `config` names
    the one file to read triggers from, in place of every `workflow.yaml`. `credential_provider` is
    called for each new connection, and returns a password or `(user, password)`. `history_url`
    takes the place of WAKELINE_HISTORY_URL.
    """
    return Client(
        Portal(checked_settings(url, namespace, actor, config, credential_provider, history_url))
    )


class Client:
    """Starts, finds and works on runs. It is safe across threads and after `fork`."""

    def __init__(self, portal: Portal) -> None:
        self._portal = portal

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop this client's workers and close its connections. Runs go on without it."""
        self._portal.close()

    def start(
        self,
        workflow: WorkflowLike | str,
        input: Input = None,
        *,
        key: str | None = None,
        tags: Tagging = None,
        priority: int | None = None,
        delay: DurationLike | None = None,
        at: datetime | str | None = None,
    ) -> Run:
        """Start a run of a workflow or a registered name, for workers to take up.

        A repeat with the same `key` gives the same run, or is refused if its input differs.
        `tags` are short texts by which it can be found. A free slot takes the highest `priority`.
        With `delay` or `at`, the run is pending until then.
        """
        options = StartOptions.checked(key=key, tags=tags, priority=priority, delay=delay, at=at)
        plan = plan_or_name(workflow)
        with WrappedStart(plan, input, options) as start:
            run = self._portal.call(partial(store_start, plan, input, start.options))
            start.note_run(run.id)
        return Run(self._portal, run)

    def run(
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
    ) -> Run:
        """Start a run, and work on it here until it ends or pauses."""
        run = self._call_as_worker(
            lambda client: client.run(
                workflow,
                input,
                key=key,
                tags=tags,
                priority=priority,
                delay=delay,
                at=at,
                concurrency=concurrency,
                lease=lease,
                queues=queues,
            )
        )
        return Run(self._portal, RunRef(run.id))

    def work(
        self,
        *workflows: Declared,
        concurrency: int = WorkerOptions.concurrency,
        lease: DurationLike = WorkerOptions.lease,
        grace: DurationLike = WorkerOptions.grace,
        until_idle: bool = False,
        queues: Sequence[str] = (),
        only_queues: bool = False,
    ) -> None:
        """Be a worker for these workflows, graphs and reactors, until Ctrl-C or a close."""
        with suppress(ClosedError):
            self._call_as_worker(
                lambda client: client.work(
                    *workflows,
                    concurrency=concurrency,
                    lease=lease,
                    grace=grace,
                    until_idle=until_idle,
                    queues=queues,
                    only_queues=only_queues,
                )
            )

    def publish(self, name: str, payload: Input = None, *, key: str | None = None) -> None:
        """Announce an event to the runs that wait for it, and the workflows that it starts.

        It is stored when this returns. For a day, one `key` counts once.
        """
        self._call(lambda client: client.publish(name, payload, key=key))

    def entity(self, entity: type[E], key: str) -> EntityHandle[E]:
        """Return a handle on the entity of a class that has a key."""
        return EntityHandle(self._portal, entity, key)

    def entities(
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
        return self._call(
            lambda client: client.entities(entity, where=where, refused=refused, at=at, limit=limit)
        )

    def sources(self) -> list[SourceState]:
        """Return each source, with its next time, its last run and its last error."""
        return self._call(AsyncClient.sources)

    def create_source(
        self, name: str, workflow: WorkflowLike | str, **keys: Unpack[SourceKeys]
    ) -> SourceState:
        """Create a source of runs: a `schedule`, or a `trigger` as in `workflow.yaml`."""
        return self._call(lambda client: client.create_source(name, workflow, **keys))

    def update_source(self, name: str, **keys: Unpack[SourceKeys]) -> SourceState:
        """Change these keys of a source, and keep its others."""
        return self._call(lambda client: client.update_source(name, **keys))

    def delete_source(self, name: str) -> None:
        """Delete a source. Work that it has already found is still started."""
        self._call(lambda client: client.delete_source(name))

    def emit(self, name: str, value: Any, *, key: str | None = None) -> None:
        """Give a value to the accumulators of that name. It is stored when this returns.

        One `key` counts once, for as long as it is among a reactor's latest 10,000.
        """
        self._call(lambda client: client.emit(name, value, key=key))

    def reactor(self, name: str, at: Moment = None) -> ReactorState:
        """Return a reactor's values and its latest firing, now or at a position or a time."""
        return self._call(lambda client: client.reactor(name, at))

    def get(
        self,
        run: str | os.PathLike[str] | None = None,
        *,
        workflow: str | None = None,
        key: str | None = None,
    ) -> Run:
        """Return a run by its id, a unique prefix or `"last"`; an exported one by `FILE[:RUN]`.

        A `workflow` and a start `key`, or `"WORKFLOW/KEY"`, give that run or its latest retry.
        """
        found = self._portal.call(lambda connection: find_run(connection, run, workflow, key))
        return Run(self._portal, found)

    def runs(
        self, *, limit: int | None = None, **filters: Unpack[FiltersOrShort]
    ) -> list[RunSummary]:
        """Return a row for each run that passes the filters, newest first."""
        return self._call(lambda client: client.runs(limit=limit, **filters))

    def count(self, **filters: Unpack[FiltersOrShort]) -> int:
        """Return how many runs pass the filters."""
        return self._call(lambda client: client.count(**filters))

    def groups(self, by: str, **filters: Unpack[FiltersOrShort]) -> list[Group]:
        """Count the runs by a tag, a key of their input, or a field.

        The fields are `workflow`, `status`, `error`, `failed-task`, `version`, `minute`, `hour`
        and `day`.
        """
        return self._call(lambda client: client.groups(by, **filters))

    def why(self, **filters: Unpack[FiltersOrShort]) -> WhyAll:
        """Return what the runs have in common, against the other runs of their workflows."""
        return self._call(lambda client: client.why(**filters))

    def waiting(self, **filters: Unpack[FiltersOrShort]) -> list[Waiting]:
        """Return the tasks that wait for a signal, each with its prompt and deadline."""
        return self._call(lambda client: client.waiting(**filters))

    def bulk(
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
    ) -> Run:
        """Act on every run that passes the filters, and return the run that has done so.

        The actions are `retry` (with `set`, `to` and `again`), `cancel` (`force`), `pause`,
        `resume` (`retry`), `signal` (`signal`, `payload`), `migrate` (`to`) and `erase` (`reason`).
        If this call is interrupted, any worker carries the action on.
        """
        run = self._call_as_worker(
            lambda client: client.bulk(
                action,
                rate=rate,
                set=set,
                to=to,
                again=again,
                force=force,
                retry=retry,
                signal=signal,
                payload=payload,
                reason=reason,
                **filters,
            )
        )
        return Run(self._portal, RunRef(run.id))

    def pause_workflow(self, name: str) -> None:
        """Begin none of a workflow's tasks until it is resumed. Starts are accepted, and wait."""
        self._call(lambda client: client.pause_workflow(name))

    def resume_workflow(self, name: str) -> None:
        """Let a paused workflow go on."""
        self._call(lambda client: client.resume_workflow(name))

    def limits(self) -> list[LimitState]:
        """Return each limit as it is in force, with its holders and waiters."""
        return self._call(lambda client: client.limits())

    def set_limit(
        self, name: str, *, concurrency: int | None = None, rate: str | None = None
    ) -> None:
        """Override what the workflows declare for a limit, until it is reset."""
        self._call(lambda client: client.set_limit(name, concurrency=concurrency, rate=rate))

    def reset_limit(self, name: str) -> None:
        """Let a limit's declared bounds hold again."""
        self._call(lambda client: client.reset_limit(name))

    def backfill(self, source: str, start: datetime | str, end: datetime | str) -> Backfilled:
        """Start a schedule's runs for its times from `start` to `end`, each once."""
        return self._call(lambda client: client.backfill(source, start, end))

    def replay(
        self, workflow: WorkflowLike, *, last: int | None = None, **filters: Unpack[ReplayFilters]
    ) -> WhatIfSummary:
        """Try a definition on ended runs of its name, or the `last` so many, and sum up."""
        return self._call(lambda client: client.replay(workflow, last=last, **filters))

    def export(
        self, file: IO[str], *, since: datetime | str | None = None, **filters: Unpack[Filters]
    ) -> None:
        """Write every run as JSON Lines: or each with an event `since` a time, or by filters."""
        self._call(lambda client: client.export(file, since=since, **filters))

    def import_(self, path: str | os.PathLike[str]) -> Imported:
        """Verify a whole export, then store its runs. Unfinished ones arrive paused."""
        return self._call(lambda client: client.import_(path))

    def verify(
        self, path: str | os.PathLike[str] | None = None, *, attestation: str | None = None
    ) -> Generator[Verification, None, None]:
        """Yield the verdict on each stored run, or on each of an export up to its first fault.

        With an `attestation`, the last verdict is on that.
        """
        return self._iterate(lambda client: client.verify(path, attestation=attestation))

    def archive(self, *, older_than: DurationLike, to: str | os.PathLike[str]) -> Archived:
        """Move the runs that ended so long ago out of the store, into compressed exports."""
        return self._call(lambda client: client.archive(older_than=older_than, to=to))

    def rebuild(self) -> Rebuilt:
        """Make the queues, timers, indexes and feed again from the events. Stop workers first."""
        return self._call(lambda client: client.rebuild())

    def retain(self) -> Retained:
        """Copy to the history database, and move and delete all that is due. Workers do too."""
        return self._call(lambda client: client.retain())

    def backup(self, path: str | os.PathLike[str], *, secrets: bool = False) -> BackedUp:
        """Write all primary data of the namespace to a file. Webhooks' `secrets` are optional."""
        return self._call(lambda client: client.backup(path, secrets=secrets))

    def restore(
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
        return self._call(
            lambda client: client.restore(path, from_history=from_history, resume=resume)
        )

    def erase(self, *runs: str, reason: str) -> Erased:
        """Erase the data of ended runs and of their children, from both stores, for good."""
        return self._call(lambda client: client.erase(*runs, reason=reason))

    def attest(self) -> str:
        """Return `N:HASH`, which covers every run that has ended, for a later `verify`."""
        return self._call(lambda client: client.attest())

    def subscribe(
        self, name: str, types: str | Iterable[str] | None = None, *, until_idle: bool = False
    ) -> Generator[Event, None, None]:
        """Yield every event, in order within each run and at least once, from a durable cursor.

        `types` may hold patterns such as `"run.*"`. An event counts as handled when a later one
        is asked for. With `until_idle` it ends once it has caught up.
        """
        return self._iterate(lambda client: client.subscribe(name, types, until_idle=until_idle))

    def unsubscribe(self, name: str) -> None:
        """Drop a subscriber's cursor, so that no run is kept from the archive for it."""
        self._call(lambda client: client.unsubscribe(name))

    def exec(
        self, text: str, /, *, at: Moment = None, dry_run: bool = False, **parameters: Any
    ) -> Outcome:
        """Run a ruki statement, in which `$name` is a parameter, bound as a value.

        A select can look `at` the past. A `dry_run` gives the whole cascade, and stores nothing.
        """
        return self._call(lambda client: client.exec(text, at=at, dry_run=dry_run, **parameters))

    def create_item(self, **fields: Any) -> Outcome:
        """Create an item, through the same gate as a statement."""
        return self._call(lambda client: client.create_item(**fields))

    def update_item(self, item: str, /, **fields: Any) -> Outcome:
        """Set some fields of an item, through the same gate as a statement."""
        return self._call(lambda client: client.update_item(item, **fields))

    def delete_item(self, item: str, /) -> Outcome:
        """Delete an item, through the same gate as a statement."""
        return self._call(lambda client: client.delete_item(item))

    def item_history(self, item: str, /) -> list[Event]:
        """Return an item's events, denials included."""
        return self._call(lambda client: client.item_history(item))

    def _call(self, function: Callable[[AsyncClient], Awaitable[_T]]) -> _T:
        return self._portal.call(lambda connection: function(AsyncClient(connection)))

    def _call_as_worker(self, function: Callable[[AsyncClient], Awaitable[_T]]) -> _T:
        return self._portal.call_as_worker(lambda connection: function(AsyncClient(connection)))

    def _iterate(
        self, function: Callable[[AsyncClient], AsyncGenerator[_T, None]]
    ) -> Generator[_T, None, None]:
        return self._portal.iterate(lambda connection: function(AsyncClient(connection)))
