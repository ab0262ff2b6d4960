"""Builds the keys and the argument of one call of `lua/commit.lua`."""

from collections.abc import Sequence
from itertools import chain
from typing import Literal, NamedTuple

from pydantic_core import to_json

from ...application.ports.event_store import Commit
from ...application.ports.feed import pointer_to
from ...domain.definitions.plan import Plan
from ...domain.events import StoredEvent
from ...domain.formats import LATEST_FORMAT
from ...domain.ids import is_transient_stream
from ...domain.statuses import RUN_END_EVENT_TYPES, RUN_ENDED, STOPPING_EVENT_TYPES
from ...projections.endings import end_notice
from .event_reader import MAX_PAGE_EVENTS
from .keys import Keys
from .steps import Step, StepBuilder

# A small run is compacted when it ends, and those who wait for it read it all at once. Compacting
# copies a stream and saves at most 4 KB, which is little to a larger one.
_MAX_SMALL_RUN_EVENTS = 100
_MAX_SMALL_RUN_BYTES = 64 * 1024


class CommitRow(NamedTuple):
    """The arguments of the script's `try_commit`.

    Where the script expects an optional value, a missing one is sent as `false`. JSON's `null`
    would not do, because cjson decodes it to a value that Lua counts as true.
    """

    run: str
    position: int
    head: str
    reserve_ms: str | Literal[False]
    events: Sequence[StoredEvent]
    steps: Sequence[Step]
    feed_pointer: str | Literal[False]
    is_restore: bool
    is_urgent: bool
    lacks_room: bool
    unless_paused: str | Literal[False]
    """The workflow, if the commit begins work of one."""
    compacts: bool
    """Whether the stream is complete, and is to give back the memory that it has spare."""

    def for_script(self) -> tuple[object, ...]:
        """Return the row with the fields of all its events in one list."""
        return (*self[:4], list(chain.from_iterable(self.events)), *self[5:])


class CommitBatch:
    """The commits of one partition that are stored by one script call."""

    def __init__(
        self,
        keys: Keys,
        step_builder: StepBuilder,
        commits: Sequence[Commit],
        wait_for_replicas: bool,
        is_store_full: bool,
    ) -> None:
        self.pinned_plans: dict[str, Plan] = {}
        """The definitions that the batch's new runs pin, by digest."""
        self.keys = keys
        self.wait_for_replicas = wait_for_replicas
        self._is_store_full = is_store_full
        self._step_builder = step_builder
        self.step_keys = step_builder.script_keys

        # The script expects these as its first seven keys.
        self.step_keys.add(keys.tombstones, "hash")
        self.step_keys.add(keys.definitions, "hash")
        self.step_keys.add(keys.feed, "stream")
        self.step_keys.add(keys.settings, "hash")
        self.step_keys.add(keys.paused_workflows, "hash")
        self.step_keys.add(keys.restart_chains, "hash")
        self.step_keys.add(keys.scratch, "any")

        self.rows = [self._row_of(commit) for commit in commits]
        self._wait_marker_index: int | Literal[False] = False
        if wait_for_replicas:
            self._wait_marker_index = self.step_keys.add(keys.wait_marker, "any")

    def script_keys(self) -> list[str]:
        """Return the script's KEYS."""
        streams = [self.keys.run(row.run) for row in self.rows]
        next_writers = [self.keys.next_writer(row.run) for row in self.rows]
        return self.step_keys.names() + streams + next_writers

    def script_argument(
        self, writer: str, definitions: dict[str, str], rows: Sequence[CommitRow], **more: object
    ) -> bytes:
        """Return the script's ARGV[1]. `definitions` has the texts to store, by digest."""
        batch = {
            "writer": writer,
            "latest_format": LATEST_FORMAT,
            "wait_marker_index": self._wait_marker_index,
            "page_size": MAX_PAGE_EVENTS,
            "key_types": self.step_keys.types,
            "pinned_digests": list(self.pinned_plans),
            "definitions": definitions,
            "has_steps": any(row.steps for row in rows),
            "commits": [row.for_script() for row in rows],
        }
        return to_json(batch | more)

    def _row_of(self, commit: Commit) -> CommitRow:
        lacks_room = self._is_store_full and needs_room(commit)
        is_new_run = commit.position == 0
        if is_new_run and commit.plan and commit.updates and not lacks_room:
            self._pin(commit.plan)
        if commit.successor and commit.successor.plan and not lacks_room:
            self._pin(commit.successor.plan)
        return CommitRow(
            commit.run,
            commit.position,
            commit.head,
            str(int(commit.turn * 1000)) if commit.turn > 0 else False,
            commit.events,
            self._steps_of(commit),
            _pointer_of(commit),
            commit.is_restore,
            commit.is_urgent,
            lacks_room,
            _begun_workflow(commit),
            _ends_small_run(commit),
        )

    def _pin(self, plan: Plan) -> None:
        if plan.digest not in self.pinned_plans:
            self.pinned_plans.update(plan.family())

    def _steps_of(self, commit: Commit) -> list[Step]:
        updates = commit.updates
        if not updates:
            return []
        steps: list[Step] = []
        if commit.plan:
            if commit.is_restore:
                steps += self._step_builder.restore_run(commit.run, updates)
            steps += self._step_builder.update_run(commit.run, commit.plan.name, updates)
            if updates.summary and updates.summary.status in RUN_ENDED:
                notice = None
                if commit.events and not commit.is_restore:  # That has only the run's first plan.
                    notice = end_notice(commit.plan, commit.events, _ends_small_run(commit))
                steps.append(self._step_builder.announce_end(commit.run, notice))
        else:
            steps += self._step_builder.update_shared_stream(commit.run, updates)
        if successor := commit.successor:
            steps += self._step_builder.append_events(successor.run, successor.events)
            steps += self._steps_of(successor)
        return steps


def needs_room(commit: Commit) -> bool:
    """Return whether a full server refuses a commit. It takes those that only look or stop work."""
    stops_work = any(event.type in STOPPING_EVENT_TYPES for event in commit.events)
    return bool(commit.events) and (commit.is_restore or not stops_work)


def feed_pointer(run: str, events: Sequence[StoredEvent]) -> str | Literal[False]:
    """Return the text by which the feed points to some events, if there are any."""
    if not events or is_transient_stream(run):
        return False
    return pointer_to(run, events[0].position, events[-1].position)


def _begun_workflow(commit: Commit) -> str | Literal[False]:
    # A large commit starts no body, and its later pieces must not be refused.
    if commit.plan and commit.updates and commit.updates.begins_work and not commit.is_large:
        return commit.plan.name
    return False


def _ends_small_run(commit: Commit) -> bool:
    events = commit.events
    if not events or events[-1].type not in RUN_END_EVENT_TYPES:
        return False
    size = commit.earlier_size + commit.data_size
    return events[-1].position <= _MAX_SMALL_RUN_EVENTS and size <= _MAX_SMALL_RUN_BYTES


def _pointer_of(commit: Commit) -> str | Literal[False]:
    if commit.announced_from is None:
        return feed_pointer(commit.run, commit.events)
    last = commit.events[-1].position if commit.events else commit.position
    pointer = commit.announced_from <= last and pointer_to(commit.run, commit.announced_from, last)
    if commit.successor:
        return f"{pointer} {_pointer_of(commit.successor)}"
    return pointer
