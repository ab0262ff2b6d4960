"""How the wait between tries grows. Tasks, sources and calls to the store all use this."""

from dataclasses import dataclass
from typing import Literal

BackoffKind = Literal["fixed", "linear", "exponential"]

# Past this many doublings every wait is capped anyway, and the float would overflow.
_MOST_DOUBLINGS = 100


@dataclass(frozen=True, slots=True)
class Backoff:
    """A series of waits, in seconds, that grows from `first` up to `longest`."""

    kind: BackoffKind
    first: float
    longest: float
    jitter: float = 0.0
    """The largest fraction by which a wait is lengthened at random."""

    def delay(self, failures: int, draw: float = 0.0) -> float:
        """Return the wait after that many failures in a row. `draw` is a random number below 1."""
        if not failures:
            return 0.0
        wait = self.first * self._growth(failures)
        wait *= 1 + self.jitter * draw
        return min(wait, self.longest)

    def _growth(self, failures: int) -> float:
        if self.kind == "fixed":
            return 1.0
        if self.kind == "linear":
            return failures
        return 2.0 ** min(failures - 1, _MOST_DOUBLINGS)
