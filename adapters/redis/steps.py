"""Turns changes to derived data into steps, which a Lua script applies atomically.

A step is a Redis command in which the key is replaced by its index in the script's KEYS.
`apply_steps` in `lua/steps.lua` runs them, and defines the few that have lower-case names.
"""

import math
from collections.abc import Iterable
from itertools import chain

from ...application.ports.maintenance import SET_ASIDE, Removal, tombstone_text
from ...application.ports.run_index import sort_key
from ...application.ports.work_queue import queue_name
from ...domain.events import StoredEvent
from ...domain.ids import ENTITY_PREFIX, REACTOR_PREFIX
from ...domain.statuses import RUN_ENDED, RunStatus
from ...domain.values import encode
from ...projections.endings import EndNotice
from ...projections.run_state import RunSummary
from ...projections.updates import EntityListing, IndexEntry, ProjectionUpdates
from .index_rows import encode_summary, member_by_digest, member_by_time, moved_count_field
from .keys import Keys
from .parking import consumer_for

Step = tuple[str | int, ...]

OUTBOX_GRACE_MS = 1000
"""How long the process that stored an outbox message has to deliver it, before a worker does."""

WATCH_INTERVAL_MS = 15_000
"""How often a `watch` message comes due."""

# A worker whose lease was deleted can still start a task. It gets a lease of this length, so that
# the task is recovered if the worker never renews.
_RESTORED_LEASE_MS = 15_000
_EXTRA_EXPIRIES = 16


class ScriptKeys:
    """The keys of one script call, with the Redis type that each must have, or "any"."""

    def __init__(self) -> None:
        self.types: list[str] = []
        self._indexes: dict[str, int] = {}

    def add(self, key: str, redis_type: str) -> int:
        """Add a key unless it is there already, and return its index in KEYS, counted from 1."""
        index = self._indexes.get(key)
        if index is None:
            self.types.append(redis_type)
            index = len(self.types)
            self._indexes[key] = index
        return index

    def names(self) -> list[str]:
        """Return the keys in order."""
        return list(self._indexes)


class StepBuilder:
    """Builds the steps of one script call, and collects their keys in `script_keys`.

    Numbers are given as text, because Lua would turn large ones into floating-point notation.

    `store_watches` is needed only if there are several partitions. A `watch` message repairs what
    one partition lost in a fail-over after another had seen it.
    """

    def __init__(self, keys: Keys, now_ms: int, store_watches: bool = False) -> None:
        self.script_keys = ScriptKeys()
        self._keys = keys
        self._now_ms = now_ms
        self._store_watches = store_watches
        # The runs of one call mostly share these, and looking them up again shows in every commit.
        self._lists: dict[tuple[str, RunStatus], tuple[int, int]] = {}
        self._queues: dict[tuple[str, str], tuple[int, int, int]] = {}

    def update_run(self, run: str, workflow: str, updates: ProjectionUpdates) -> list[Step]:
        """Return the steps that bring the queues, leases, outbox and index up to date."""
        steps: list[Step] = []
        if updates.offers:
            steps += self._update_queues(run, workflow, updates)
        if updates.parked or updates.unparked:
            steps += self._update_parking(run, workflow, updates)
        if updates.checkpoints:
            steps += self._store_checkpoints(run, updates)
        if updates.holders:
            steps += self._update_held_runs(run, updates)
        if updates.timers:
            steps += self._update_timers(updates)
        if updates.watches and self._store_watches:
            steps += self._update_watches(updates)
        if updates.outbox:  # After a rebuild, a message can be its own watch, and is due sooner.
            steps += self._add_outbox_messages(updates)
        if updates.summary:
            steps += self._update_index(updates.summary, updates.previous_status)
        if updates.restart_chain:
            first, is_unfinished = updates.restart_chain
            chains = self.script_keys.add(self._keys.restart_chains, "hash")
            steps.append(("HSET" if is_unfinished else "hdel_if_equal", chains, first, run))
        if updates.interrupts:
            steps.append(("SPUBLISH", self._keys.interrupt_channel, run))
        return steps

    def announce_end(self, run: str, notice: EndNotice | None = None) -> Step:
        """Return the step that tells of a run's end, as `Notifications.on_end` describes."""
        return ("SPUBLISH", self._keys.end_channel(run), str(notice or ""))

    def append_events(self, run: str, events: Iterable[StoredEvent]) -> list[Step]:
        """Return the steps that store a new run's events, as `lua/commit.lua` itself would."""
        # If an import has brought such a run already, the commit is refused before any write.
        stream = self.script_keys.add(self._keys.run(run), "none")
        steps: list[Step] = []
        for event in events:
            fields = zip(StoredEvent._fields[1:], event[1:], strict=True)
            steps.append(("XADD", stream, str(event.position), *chain.from_iterable(fields)))
        return steps

    def update_shared_stream(self, stream: str, updates: ProjectionUpdates) -> list[Step]:
        """Return the steps for the derived data of a stream that is no run."""
        keys = self._keys
        add_key = self.script_keys.add
        steps: list[Step] = []
        if updates.listing:
            name = stream.removeprefix(REACTOR_PREFIX)
            steps.append(("HSET", add_key(keys.reactors, "hash"), name, encode(updates.listing)))
        if updates.snapshot:
            position = str(updates.snapshot)
            steps.append(("HSET", add_key(keys.snapshots_of(stream), "hash"), stream, position))
            if stream.startswith(ENTITY_PREFIX):
                steps.append(("HSET", add_key(keys.uncut, "hash"), stream, position))
        if updates.entity:
            steps += self._list_entity(stream, updates.entity)
        if updates.timers:
            steps += self._update_timers(updates)
        if updates.outbox:
            steps += self._add_outbox_messages(updates)
        if updates.index_entries:
            steps += self.add_to_index(stream, updates.index_entries)
            # More may go than come, so that the index shrinks again after a busy day.
            most = str(2 * len(updates.index_entries) + _EXTRA_EXPIRIES)
            index = add_key(keys.index(stream), "zset")
            steps.append(("expire_index", index, updates.index_expiry, most))
        if updates.drops_stream:
            steps.append(("UNLINK", add_key(keys.run(stream), "any")))
        elif updates.drops_before:
            position = str(updates.drops_before)
            steps.append(("XTRIM", add_key(keys.run(stream), "any"), "MINID", position))
        return steps

    def add_to_index(self, stream: str, entries: Iterable[IndexEntry]) -> list[Step]:
        """Return the steps that add entries to a keyed stream's index."""
        index = self.script_keys.add(self._keys.index(stream), "zset")
        return [
            ("ZADD", index, "0", member_by_digest(entry), "0", member_by_time(entry))
            for entry in entries
        ]

    def restore_run(self, run: str, updates: ProjectionUpdates) -> list[Step]:
        """Return the steps that must come before `update_run`'s in a rebuild or an import."""
        leases = self.script_keys.add(self._keys.leases, "zset")
        tombstones = self.script_keys.add(self._keys.tombstones, "hash")
        steps: list[Step] = [("HDEL", tombstones, run)]
        # A worker with no lease gets one that has already lapsed, so its tasks are recovered.
        for worker in updates.holders:
            steps.append(("ZADD", leases, "NX", "0", worker))
        return steps

    def remove_run(self, removal: Removal) -> list[Step]:
        """Return the steps that delete what Redis has of a run, and leave its tombstone."""
        summary = removal.summary
        steps: list[Step] = []
        if removal.tombstone:
            tombstones = self.script_keys.add(self._keys.tombstones, "hash")
            steps.append(("HSET", tombstones, summary.id, tombstone_text(removal.tombstone)))
        if not removal.has_moved:
            return steps + self._delete_run(summary)
        moved_counts = self.script_keys.add(self._keys.moved_counts, "hash")
        field = moved_count_field(summary.workflow, summary.status)
        return [*steps, ("HINCRBY", moved_counts, field, "-1")]

    def set_run_aside(
        self, run: str, summary: RunSummary | None, queues: Iterable[str], holders: Iterable[str]
    ) -> list[Step]:
        """Return the steps that keep a damaged stream under another name, and forget its run."""
        keys = self._keys
        add_key = self.script_keys.add
        steps: list[Step] = [
            (
                "rename_if_exists",
                add_key(keys.run(run), "any"),
                add_key(keys.set_aside(run), "any"),
            ),
            ("HSET", add_key(keys.tombstones, "hash"), run, encode(SET_ASIDE)),
            ("UNLINK", add_key(keys.checkpoints(run), "any")),
            ("UNLINK", add_key(keys.next_writer(run), "any")),
        ]
        updates = ProjectionUpdates(
            offers=dict.fromkeys(queues, False), holders=dict.fromkeys(holders, False)
        )
        steps += self._update_held_runs(run, updates)
        if summary:
            steps += self._update_queues(run, summary.workflow, updates)
            steps += self._delete_run(summary)
        steps.append(("SPUBLISH", keys.interrupt_channel, run))
        steps.append(self.announce_end(run))
        return steps

    def _list_entity(self, stream: str, listing: EntityListing) -> list[Step]:
        add_key = self.script_keys.add
        entities = add_key(self._keys.entities(listing.type), "zset")
        if not listing.is_listed:
            index = add_key(self._keys.index(stream), "zset")
            return [("ZREM", entities, listing.key), ("UNLINK", index)]
        types = add_key(self._keys.entity_types, "set")
        return [("ZADD", entities, "0", listing.key), ("SADD", types, listing.type)]

    def _delete_run(self, summary: RunSummary) -> list[Step]:
        steps: list[Step] = [
            ("UNLINK", self.script_keys.add(self._keys.run(summary.id), "any")),
            ("UNLINK", self.script_keys.add(self._keys.output(summary.id), "any")),
            ("HDEL", self.script_keys.add(self._keys.summaries, "hash"), summary.id),
            ("ZREM", self.script_keys.add(self._keys.run_ids, "zset"), summary.id),
        ]
        for status_list in self._status_lists(summary.workflow, summary.status):
            steps.append(("ZREM", status_list, sort_key(summary)))
        return steps

    def _update_queues(self, run: str, workflow: str, updates: ProjectionUpdates) -> list[Step]:
        priority = str(updates.priority)
        return [
            ("enqueue" if has_work else "dequeue", *self._entry(run, workflow, name), priority)
            for name, has_work in updates.offers.items()
        ]

    def _update_parking(self, run: str, workflow: str, updates: ProjectionUpdates) -> list[Step]:
        steps: list[Step] = []
        for name, parking in updates.parked.items():
            steps.append(("park", *self._entry(run, workflow, name), consumer_for(parking)))
            steps.append(("SPUBLISH", self._keys.parked_channel, queue_name(workflow, name)))
        # This comes second, since the new tasks may not have been there when it was parked.
        for name in updates.unparked:
            steps.append(("unpark", *self._entry(run, workflow, name), str(updates.priority)))
        return steps

    def _entry(self, run: str, workflow: str, queue: str) -> tuple[int, int, int, str]:
        """Return the keys and the name by which the scripts know a run's entry in a queue."""
        indexes = self._queues.get((workflow, queue))
        if indexes is None:
            add_key = self.script_keys.add
            indexes = self._queues[workflow, queue] = (
                add_key(self._keys.queue(queue_name(workflow, queue)), "stream"),
                add_key(self._keys.queue_entries, "hash"),
                add_key(self._keys.ranked, "zset"),
            )
        return (*indexes, queue_name(run, queue))

    def _store_checkpoints(self, run: str, updates: ProjectionUpdates) -> list[Step]:
        checkpoints = self.script_keys.add(self._keys.checkpoints(run), "hash")
        return [("HSET", checkpoints, task, text) for task, text in updates.checkpoints.items()]

    def _update_held_runs(self, run: str, updates: ProjectionUpdates) -> list[Step]:
        steps: list[Step] = []
        for worker, has_running_tasks in updates.holders.items():
            held_runs = self.script_keys.add(self._keys.held_runs(worker), "set")
            if has_running_tasks:
                leases = self.script_keys.add(self._keys.leases, "zset")
                expiry_ms = str(self._now_ms + _RESTORED_LEASE_MS)
                steps.append(("hold", held_runs, leases, run, worker, expiry_ms))
            else:
                steps.append(("gather", "SREM", held_runs, run))
        return steps

    def _update_timers(self, updates: ProjectionUpdates) -> list[Step]:
        outbox = self.script_keys.add(self._keys.outbox, "zset")
        steps: list[Step] = []
        due_times = []
        for message, due in updates.timers.items():
            if due:
                due_ms = math.ceil(due.timestamp() * 1000)  # Rounded up, so it is never early.
                steps.append(("ZADD", outbox, str(due_ms), encode(message)))
                due_times.append(due)
            else:
                steps.append(("ZREM", outbox, encode(message)))
        if due_times:
            steps.append(("SPUBLISH", self._keys.timer_channel, str(min(due_times).timestamp())))
        return steps

    def _add_outbox_messages(self, updates: ProjectionUpdates) -> list[Step]:
        outbox = self.script_keys.add(self._keys.outbox, "zset")
        due_ms = str(self._now_ms + OUTBOX_GRACE_MS)
        return [("ZADD", outbox, due_ms, encode(message)) for message in updates.outbox]

    def _update_watches(self, updates: ProjectionUpdates) -> list[Step]:
        outbox = self.script_keys.add(self._keys.outbox, "zset")
        due_ms = str(self._now_ms + WATCH_INTERVAL_MS)
        steps: list[Step] = []
        for message, is_kept in updates.watches.items():
            if is_kept:
                steps.append(("ZADD", outbox, due_ms, encode(message)))
            else:
                steps.append(("ZREM", outbox, encode(message)))
        return steps

    def _update_index(self, summary: RunSummary, previous_status: RunStatus | None) -> list[Step]:
        summaries = self.script_keys.add(self._keys.summaries, "hash")
        row = (summary.id, encode_summary(summary), sort_key(summary))
        lists = self._status_lists(summary.workflow, summary.status)
        steps: list[Step]
        if previous_status:
            former_lists = self._status_lists(summary.workflow, previous_status)
            steps = [("index", *row, summaries, *lists, *former_lists)]
        else:
            run_ids = self.script_keys.add(self._keys.run_ids, "zset")
            steps = [
                ("index", *row, summaries, *lists),
                ("gather", "ZADD", run_ids, "0", summary.id),
            ]

        if summary.status in RUN_ENDED:
            checkpoints = self.script_keys.add(self._keys.checkpoints(summary.id), "any")
            steps.append(("UNLINK", checkpoints))
        return steps

    def _status_lists(self, workflow: str, status: RunStatus) -> tuple[int, int]:
        """Return the indexes of the lists of runs with a status: of all, and of one workflow."""
        indexes = self._lists.get((workflow, status))
        if indexes is None:
            indexes = self._lists[workflow, status] = (
                self.script_keys.add(self._keys.runs_by_status(status), "zset"),
                self.script_keys.add(self._keys.runs_by_status(status, workflow), "zset"),
            )
        return indexes
