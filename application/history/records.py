"""Reads whole kinds of records, and keeps a copy of the small ones in the history database."""

from collections.abc import AsyncIterator, Iterable
from contextlib import suppress

from ...domain.errors import HistoryError
from ..plans import PlanCache
from ..ports.history import HistoryDatabase, HistoryReader
from ..ports.records import FIRST_PAGE, RecordKind, Records

COPIED_KINDS: tuple[RecordKind, ...] = (
    "workflows",
    "listeners",
    "registrations",
    "triggers",
    "cursors",
    "database_readers",
    "paused_workflows",
    "limit_overrides",
)
"""The small records that a restore needs, beside the settings and the definitions."""

SETTINGS_FIELDS = ("format", "partitions", "audit", "key_generation")
"""The settings that go with a namespace. The others describe one Redis."""


async def scan_records(
    records: Records, partition: int, kind: RecordKind
) -> AsyncIterator[dict[str, str]]:
    """Yield all records of a kind that Redis has, in pages."""
    cursor = FIRST_PAGE
    while True:
        page, cursor = await records.scan(partition, kind, cursor)
        if kind == "settings":
            page = {field: page[field] for field in SETTINGS_FIELDS if field in page}
        if page:
            yield page
        if cursor == FIRST_PAGE:
            return


async def copied_records(
    reader: HistoryReader, partition: int, kind: RecordKind
) -> AsyncIterator[dict[str, str]]:
    """Yield all records of a kind that the database has, in pages."""
    after = ""
    while page := await reader.records(partition, kind, after):
        yield page
        after = max(page)


class RecordCopier:
    """Copies the records that have changed since this process last did. Secrets stay out."""

    def __init__(self, records: Records, plans: PlanCache) -> None:
        self._records = records
        self._plans = plans
        self._copied: dict[tuple[int, RecordKind], dict[str, str]] = {}

    async def copy(self, database: HistoryDatabase, partition: int) -> None:
        """Bring the database's copy of a partition's small records up to date."""
        kinds: tuple[RecordKind, ...] = COPIED_KINDS if partition else ("settings", *COPIED_KINDS)
        for kind in kinds:
            current: dict[str, str] = {}
            async for page in scan_records(self._records, partition, kind):
                current |= page
            if current == self._copied.get((partition, kind)):
                continue
            if kind == "workflows":
                await self._copy_definitions(database, current.values())
            if current or await database.reader.records(partition, kind):
                await database.writer.put_records(partition, kind, current, True)
            self._copied[partition, kind] = current

    async def copy_tombstones(self, database: HistoryDatabase, partition: int) -> None:
        """Copy the tombstones of the runs that were gone before the database came."""
        async for page in scan_records(self._records, partition, "tombstones"):
            await database.writer.put_records(partition, "tombstones", page, False)

    def forget(self) -> None:
        """Copy all again next time, since another process may have done so meanwhile."""
        self._copied.clear()

    async def _copy_definitions(self, database: HistoryDatabase, digests: Iterable[str]) -> None:
        for digest in digests:
            with suppress(HistoryError):
                family = (await self._plans.load(0, digest)).family()
                texts = {member: plan.text for member, plan in family.items()}
                await database.writer.put_records(0, "definitions", texts, False)
