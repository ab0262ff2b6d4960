"""Whether a trait is more common in a group than chance would make it."""

import math
from typing import NamedTuple

_NEGLIGIBLE = 1e-9


class Share(NamedTuple):
    """How many of some runs have a trait."""

    having: int
    total: int

    @property
    def fraction(self) -> float:
        """Return the share, from 0 to 1."""
        return self.having / self.total if self.total else 0.0

    def without(self, part: "Share") -> "Share":
        """Return the share among the runs that are not in a part of these."""
        return Share(self.having - part.having, self.total - part.total)


def log_chance(here: Share, elsewhere: Share) -> float:
    """Return the logarithm of the chance that so many of a group have a trait, or more.

    This is Fisher's exact test, one-sided. It holds for small counts too.
    """
    having = here.having + elsewhere.having
    lacking = here.total + elsewhere.total - having
    log_first = (
        _log_choose(having, here.having)
        + _log_choose(lacking, here.total - here.having)
        - _log_choose(having + lacking, here.total)
    )
    term = total = 1.0
    for hits in range(here.having, min(having, here.total)):
        term *= (having - hits) * (here.total - hits)
        term /= (hits + 1) * (lacking - here.total + hits + 1)
        total += term
        if term < total * _NEGLIGIBLE:
            break
    return min(log_first + math.log(total), 0.0)


def _log_choose(total: int, chosen: int) -> float:
    return math.lgamma(total + 1) - math.lgamma(chosen + 1) - math.lgamma(total - chosen + 1)
