"""A run and its retries, whose ids follow from each other.

All retries of one run, and the retries of those, share its idempotency keys, and so form one chain.
Since the id of the next is known beforehand, the commit that creates it is also what links it, and
of two callers only one can.
"""

from typing import NamedTuple, Self

from ..ids import derive_id_beside
from ..values import JsonObject


class RetryChain(NamedTuple):
    """One run's place in its chain."""

    first: str
    """The id of the run that was retried first."""
    key_seed: str
    """It tells apart two first runs that had the same start key, and so the same id."""
    number: int
    """0 for the first run, 1 for the first retry, and so on."""

    @classmethod
    def of(cls, run: str, origin: JsonObject | None, key_seed: str | None) -> Self:
        """Return the place of a run, given those fields of its `run.created`."""
        origin = origin or {}
        return cls(origin.get("first", run), key_seed or run, origin.get("retry", 0))

    @property
    def id(self) -> str:
        """Return the id of the run at this place."""
        if not self.number:
            return self.first
        return derive_id_beside(self.first, "retry", self.first, self.key_seed, self.number)

    def next(self) -> "RetryChain":
        """Return the place after this one."""
        return self._replace(number=self.number + 1)

    def as_origin(self) -> JsonObject:
        """Return what the `origin` of the retry at this place records of it."""
        return {"first": self.first, "retry": self.number}
