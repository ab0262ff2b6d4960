"""The primary data that is not events, as plain text, for backups and for restores."""

from collections.abc import Mapping
from typing import Literal, Protocol

RecordKind = Literal[
    "settings",
    "definitions",
    "workflows",
    "listeners",
    "registrations",
    "triggers",
    "cursors",
    "database_readers",
    "secrets",
    "tombstones",
    "held_by_restore",
    "paused_workflows",
    "limit_overrides",
]

FIRST_PAGE = "0"
"""The cursor with which a scan begins, and which it returns when it is complete."""


class Records(Protocol):
    """Each kind of record maps names to texts, in each partition."""

    async def scan(
        self, partition: int, kind: RecordKind, cursor: str
    ) -> tuple[dict[str, str], str]:
        """Return a page of records, and the next page's cursor. A record may come twice."""

    async def put(self, partition: int, kind: RecordKind, records: Mapping[str, str]) -> None:
        """Store some records, in place of any with the same names."""

    async def clear(self, partition: int, kind: RecordKind) -> None:
        """Delete all records of a kind."""

    async def checkpoints(self, run: str) -> dict[str, str]:
        """Return the text of the latest checkpoint of each task of a run."""

    async def adopt_settings(self, settings: Mapping[str, str]) -> None:
        """Give the namespace the settings of another, or raise if this process cannot use them."""
