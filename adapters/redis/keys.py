"""The name of every key and channel.

The text of each name is part of the stored format, so some differ from their attribute's name.
"""

from ...domain.ids import ENTITY_PREFIX, GROUP_PREFIX, is_transient_stream
from ...domain.statuses import RunStatus

CONSUMER_GROUP = "workers"
"""The consumer group of every queue. `lua/queues.lua` has the same name."""

_NAMES_BY_TYPE = {
    "stream": "run queue feed",
    "hash": "settings definitions workflows registrations archived triggers secrets cursors "
    "offers summaries reactors workers worker_details checkpoints pieces bounds "
    "history readers restored moved snapshots paused overrides output listeners restarts "
    "entity_snapshots uncut",
    "zset": "agenda ids leases list waiting starts ranked index waiters entities",
    "set": "held holding unstarted entity_types",
}
_PRIMARY_NAMES = frozenset(
    {"run", "settings", "definitions", "workflows", "registrations", "archived", "triggers"}
    | {"secrets", "cursors", "checkpoints", "history", "readers", "restored"}
    | {"paused", "overrides", "output", "listeners"}
)
_TYPE_BY_NAME = {name: kind for kind, names in _NAMES_BY_TYPE.items() for name in names.split()}


def holds_primary_data(key: str) -> bool:
    """Return whether a key holds data that a rebuild cannot make again."""
    name, _, rest = key.partition("}:")[2].partition(":")
    return name in _PRIMARY_NAMES and not (name == "run" and is_transient_stream(rest))


class Keys:
    """The keys of one partition of one namespace.

    They share a hash tag, and so a Cluster slot. Data that belongs to the whole namespace is
    kept under the keys of partition 0.
    """

    def __init__(self, namespace: str, partition: int) -> None:
        prefix = f"wakeline:{{{namespace}:{partition}}}:"
        self.prefix = prefix

        # Primary data, as are the streams of events. All of these are hashes.
        self.settings = f"{prefix}settings"
        self.definitions = f"{prefix}definitions"  # digest -> text
        self.workflows = f"{prefix}workflows"  # registered name -> digest
        self.listeners = f"{prefix}listeners"  # registered name -> the events of its `on`
        self.registrations = f"{prefix}registrations"  # name and digest -> time of the first
        self.tombstones = f"{prefix}archived"  # run -> tombstone
        self.triggers = f"{prefix}triggers"
        self.secrets = f"{prefix}secrets"  # source -> secret
        self.cursors = f"{prefix}cursors"  # subscriber -> id of a feed entry
        self.database_readers = f"{prefix}readers"  # the subscribers that have the database
        self.history = f"{prefix}history"  # the fields of `HistoryLink`
        self.held_by_restore = f"{prefix}restored"  # what a restore has paused or disabled
        self.paused_workflows = f"{prefix}paused"  # workflow -> who paused it
        self.limit_overrides = f"{prefix}overrides"  # limit -> `LimitOverride`

        # Derived data, as are the queues, the limits, the lists by status and the held runs.
        self.feed = f"{prefix}feed"  # stream with an entry for each group commit
        self.outbox = f"{prefix}agenda"  # sorted set of messages, by due time
        self.queue_entries = f"{prefix}offers"  # hash: run -> id of its entry in a queue
        # A sorted set of the entries that have a priority. Its channel has the same name.
        self.ranked = f"{prefix}ranked"
        self.summaries = f"{prefix}summaries"  # hash: run -> summary
        self.run_ids = f"{prefix}ids"  # sorted set, for lookups by prefix
        self.restart_chains = f"{prefix}restarts"  # hash: first run -> its unfinished successor
        self.reactors = f"{prefix}reactors"  # hash: name -> row
        self.snapshots = f"{prefix}snapshots"  # hash: other stream -> its latest snapshot
        self.entity_snapshots = f"{prefix}entity_snapshots"  # the same for entities, which are many
        self.uncut = f"{prefix}uncut"  # the part of that whose older events are still here
        self.entity_types = f"{prefix}entity_types"  # set of names
        self.moved_counts = f"{prefix}moved"  # hash: status and workflow -> runs that have left
        self.leases = f"{prefix}leases"  # sorted set of workers, by expiry
        self.workers = f"{prefix}workers"  # hash: worker -> `WorkerInfo`
        self.worker_details = f"{prefix}worker_details"  # hash: worker -> `WorkerDetails`

        # A short-lived key that a commit writes so that WAIT has a write to wait for.
        self.wait_marker = f"{prefix}mark"
        # A short-lived key that names the process which is copying the partition.
        self.copier_turn = f"{prefix}copier"
        # A key that exists only while a script runs.
        self.scratch = f"{prefix}scratch"
        # Reading this key makes a Cluster node say so if the partition's slot is moving.
        self.never_written = f"{prefix}absent"

        self.timer_channel = f"{prefix}news:timers"
        self.interrupt_channel = f"{prefix}news:interrupts"
        self.fleet_channel = f"{prefix}news:fleet"
        self.parked_channel = f"{prefix}news:parked"

    def derived_keys(self) -> list[str]:
        """Return the single keys that a rebuild drops, but the feed. Workers renew their leases."""
        return [
            self.outbox,
            self.queue_entries,
            self.ranked,
            self.summaries,
            self.run_ids,
            self.restart_chains,
            self.reactors,
            self.snapshots,
            self.entity_snapshots,
            self.uncut,
            self.entity_types,
        ]

    def derived_patterns(self) -> list[str]:
        """Return the SCAN patterns of the other keys that a rebuild drops."""
        kinds = ("queue", "list", "held", "limit", "index", "waiters", "entities")
        return [*(f"{self.prefix}{kind}:*" for kind in kinds), self.run(f"{GROUP_PREFIX}*")]

    def type_of(self, key: str) -> str | None:
        """Return the Redis type that one of these keys must have, or None if any will do."""
        first_part, *other_parts = key.removeprefix(self.prefix).split(":")
        is_of_limit = first_part == "limit" and other_parts
        return _TYPE_BY_NAME.get(other_parts[-1] if is_of_limit else first_part)

    def run(self, run: str) -> str:
        """Return the stream of a run's events. The channel of its commits has the same name."""
        return f"{self.prefix}run:{run}"

    def index(self, stream: str) -> str:
        """Return the sorted set by which the events of a keyed stream are found."""
        return f"{self.prefix}index:{stream}"

    def entities(self, type_name: str) -> str:
        """Return the sorted set of the keys of a type of entity."""
        return f"{self.prefix}entities:{type_name}"

    def snapshots_of(self, stream: str) -> str:
        """Return the hash that has the position of a stream's latest snapshot."""
        return self.entity_snapshots if stream.startswith(ENTITY_PREFIX) else self.snapshots

    def waiters(self, stream: str) -> str:
        """Return the sorted set of the waits for the event that a stream is of."""
        return f"{self.prefix}waiters:{stream}"

    def checkpoints(self, run: str) -> str:
        """Return the hash of the latest checkpoint of each task of an unfinished run."""
        return f"{self.prefix}checkpoints:{run}"

    def output(self, run: str) -> str:
        """Return the hash of the logs, progress and streams of a run's attempts."""
        return f"{self.prefix}output:{run}"

    def end_channel(self, run: str) -> str:
        """Return the channel on which a run's end is published."""
        return f"{self.prefix}news:end:{run}"

    def next_writer(self, run: str) -> str:
        """Return the short-lived key that reserves a contended run's next append for one writer."""
        return f"{self.prefix}turn:{run}"

    def pieces(self, run: str, series: str) -> str:
        """Return the hash of the pieces of a large commit that have yet to be stored."""
        return f"{self.prefix}pieces:{run}:{series}"

    def set_aside(self, run: str) -> str:
        """Return where a damaged run's stream is kept, once it has been cancelled by force."""
        return f"{self.prefix}damaged:{run}"

    def queue(self, workflow: str) -> str:
        """Return the stream of a workflow's runs that have work."""
        return f"{self.prefix}queue:{workflow}"

    def limit(self, name: str) -> list[str]:
        """Return the keys of a limit, in the order that `lua/update_limit.lua` takes them."""
        parts = ("bounds", "waiting", "holding", "unstarted", "starts")
        return [f"{self.prefix}limit:{name}:{part}" for part in parts]

    def held_runs(self, worker: str) -> str:
        """Return the set of runs in which a worker has running tasks."""
        return f"{self.prefix}held:{worker}"

    def runs_by_status(self, status: RunStatus, workflow: str | None = None) -> str:
        """Return the sorted set of the runs that have a status, in order of creation."""
        if workflow:
            return f"{self.prefix}list:{status}:{workflow}"
        return f"{self.prefix}list:{status}"
