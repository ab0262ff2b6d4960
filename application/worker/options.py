"""How a worker is to run."""

from collections.abc import Sequence
from dataclasses import dataclass

from ...domain.errors import InputError
from ...domain.fields import check_name
from ...domain.wording import quote

_MIN_LEASE_SECONDS = 0.2


@dataclass(frozen=True)
class WorkerOptions:
    """How a worker runs. Times are in seconds."""

    concurrency: int = 32
    lease: float = 15.0
    grace: float = 25.0
    queues: Sequence[str] = ()
    only_queues: bool = False
    owns_process: bool = False
    """Whether the process is one of wakeline's commands, and not a program of the user's."""

    def __post_init__(self) -> None:
        if type(self.concurrency) is not int or self.concurrency < 1:
            raise InputError(f"concurrency must be 1 or more, not {quote(self.concurrency)}.")
        if self.lease < _MIN_LEASE_SECONDS:
            raise InputError("a lease must be at least 200ms, or a live worker would lose it.")
        if self.only_queues and not self.queues:
            raise InputError("a worker that serves only its queues needs one. Name it.")
        try:
            for queue in self.served_queues:
                if queue:
                    check_name(queue)
        except ValueError as error:
            raise InputError(f"the queue {error}.") from None

    @property
    def served_queues(self) -> list[str]:
        """Return the queues that the worker serves: its named ones, then the default one, ""."""
        named = [self.queues] if isinstance(self.queues, str) else list(dict.fromkeys(self.queues))
        return named if self.only_queues else [*named, ""]
