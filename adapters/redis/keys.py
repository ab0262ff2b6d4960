"""The name of every key. All of a partition's share a hash tag, and so a Cluster slot."""

from ...domain.statuses import RunStatus

GROUP = "workers"


class Keys:
    """The keys of one partition of one namespace. Those of the whole namespace are in the first."""

    def __init__(self, namespace: str, partition: int) -> None:
        self.prefix = prefix = f"wakeline:{{{namespace}:{partition}}}:"
        # Primary data, with the streams of runs.
        self.settings = f"{prefix}settings"
        self.definitions = f"{prefix}definitions"
        self.workflows = f"{prefix}workflows"
        self.archived = f"{prefix}archived"
        self.triggers = f"{prefix}triggers"
        self.secrets = f"{prefix}secrets"
        self.cursors = f"{prefix}cursors"
        # Derived data, with the queues, the lists and what workers hold.
        self.feed = f"{prefix}feed"
        self.agenda = f"{prefix}agenda"
        self.offers = f"{prefix}offers"
        self.summaries = f"{prefix}summaries"
        self.ids = f"{prefix}ids"
        self.reactors = f"{prefix}reactors"
        self.leases = f"{prefix}leases"
        self.workers = f"{prefix}workers"
        # A short-lived key that gives WAIT a write to wait for, and one that is never written.
        self.mark = f"{prefix}mark"
        self.absent = f"{prefix}absent"
        # Channels, with one for each run and one for its end.
        self.timer_news = f"{prefix}news:timers"
        self.interrupt_news = f"{prefix}news:interrupts"

    def derived(self) -> list[str]:
        """Return the patterns of the keys that a rebuild drops. Workers renew their own leases."""
        families = (f"{self.prefix}{family}:*" for family in ("queue", "list", "held", "limit"))
        return [
            self.feed,
            self.agenda,
            self.offers,
            self.summaries,
            self.ids,
            self.reactors,
            *families,
        ]

    def run(self, run: str) -> str:
        """Return the stream of a run's events, which is also the channel of its commits."""
        return f"{self.prefix}run:{run}"

    def end_news(self, run: str) -> str:
        """Return the channel of a run's end."""
        return f"{self.prefix}news:end:{run}"

    def turn(self, run: str) -> str:
        """Return the short-lived key that names the next writer of a contended run."""
        return f"{self.prefix}turn:{run}"

    def queue(self, workflow: str) -> str:
        """Return the stream of a workflow's runs that have work."""
        return f"{self.prefix}queue:{workflow}"

    def limit(self, name: str) -> list[str]:
        """Return the keys of a limit, in the order that its script takes them."""
        parts = ("bounds", "waiting", "holding", "unstarted", "starts")
        return [f"{self.prefix}limit:{name}:{part}" for part in parts]

    def held(self, worker: str) -> str:
        """Return the set of runs in which a worker has running tasks."""
        return f"{self.prefix}held:{worker}"

    def listing(self, status: RunStatus, workflow: str | None = None) -> str:
        """Return the sorted set of the runs that have a status, by time of creation."""
        return f"{self.prefix}list:{status}" + (f":{workflow}" if workflow else "")
