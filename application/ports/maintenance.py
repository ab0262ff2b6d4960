"""Operations on a whole namespace, which trust no derived data."""

from collections.abc import AsyncIterator, Sequence
from typing import NamedTuple, Protocol

from ...domain.retention import Marker
from ...domain.values import decode, encode
from ...projections.audit.erasure import Erasure
from ...projections.run_state import RunSummary


class ArchivedRun(NamedTuple):
    """What remains of an archived run that had a start key, so that the key stays taken."""

    file: str
    input: str
    """The fingerprint of the run's input."""


SET_ASIDE = ArchivedRun(file="", input="")
"""What remains of a damaged run that was cancelled by force."""

Tombstone = ArchivedRun | Marker | Erasure
"""What stands in the place of a run that has left Redis, and stops it from being made again."""


def tombstone_text(tombstone: Tombstone) -> str:
    """Return the stored form."""
    if isinstance(tombstone, Marker):
        return tombstone.text
    return encode(tombstone.to_json() if isinstance(tombstone, Erasure) else tombstone)


def parse_tombstone(text: str) -> Tombstone:
    """Read what `tombstone_text` returned."""
    if text.startswith("["):
        return ArchivedRun(*decode(text))
    return Erasure.from_json(decode(text)) if text.startswith("{") else Marker.parse(text)


class Removal(NamedTuple):
    """An ended run to delete."""

    summary: RunSummary
    head: str
    tombstone: Tombstone | None
    has_moved: bool = False
    """Whether it has left for the history database already, so that Redis only counts it."""


class Maintenance(Protocol):
    """Scans and deletes."""

    def streams(self, partition: int, prefix: str = "") -> AsyncIterator[list[str]]:
        """Yield the ids of all stored streams, in batches. An id may come twice."""

    async def drop_derived(self, partition: int) -> None:
        """Delete the queues, outbox, limits, index and feed. Subscribers will miss nothing."""

    async def remove(self, removals: Sequence[Removal]) -> None:
        """Delete runs, each atomically with its rows in the index."""

    async def set_aside(self, run: str, summary: RunSummary | None) -> str:
        """Take a damaged run out of use, and return the key under which its stream is kept."""

    async def trim_before(self, stream: str, position: int) -> None:
        """Delete a stream's events before the snapshot at `position`."""

    async def tombstone(self, run: str) -> Tombstone | None:
        """Return the tombstone of a run that has left Redis, if it has one."""
