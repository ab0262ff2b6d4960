"""Verifies stored streams and exports, and attests to the runs that have ended."""

from collections.abc import AsyncIterator, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from ...domain.errors import ErasedError, HistoryError
from ...domain.events import StoredEvent
from ...domain.wording import count
from ...projections.audit.attestation import Attestation, Attester
from ...projections.audit.verification import (
    StreamVerifier,
    Verification,
    erased_verification,
    failed_verification,
)
from ..history.binding import HistoryBinding
from ..history.events import AllEvents
from ..history.pages import pages_of, pages_of_endings
from ..history.retainer import Retainer
from ..plans import PlanCache
from ..ports.exports import ExportFiles
from ..ports.history import Ending, HistoryDatabase
from ..session import StoreSession
from .run_ref import RunRef
from .streams import StreamQueries


class VerificationQueries:
    """Holds no more than a page of events at a time."""

    def __init__(
        self,
        session: StoreSession,
        files: ExportFiles,
        events: AllEvents,
        streams: StreamQueries,
        plans: PlanCache,
        binding: HistoryBinding,
        retainer: Retainer,
    ) -> None:
        self._session = session
        self._files = files
        self._events = events
        self._streams = streams
        self._plans = plans
        self._binding = binding
        self._retainer = retainer

    async def verify(self, run: RunRef, head: str | None = None) -> Verification:
        """Check a stream's hash chain and transitions, and that it ends in `head` if given."""
        if run.export:
            return next(run.export.verify(run.id, head))
        try:
            row = await self._session.read(self._events.row_if_moved, run.id)
        except HistoryError as error:
            error.position = 1
            return failed_verification(run.id, error)
        recorded_id = row.recorded_id if row else run.id
        try:
            result = await self._check(recorded_id, self._streams.pages(run.id), head)
        except ErasedError:
            erasure = await self._session.read(self._events.erasure_of, run.id)
            assert erasure
            return erased_verification(erasure, head)
        if row and result.ok and result.head != row.head:
            return _changed(run.id, result.position)
        return replace(result, run=run.id)

    async def verify_all(self, attestation: str | None = None) -> AsyncIterator[Verification]:
        """Yield the verdict on every stored stream, and then on an attestation if one is given."""
        expected = None if attestation is None else Attestation.parse(attestation)
        attested_in = await self._session.read(self._binding.bound) if expected else None
        heads_in_redis = {}
        async for stream in self._streams.ids_in_redis():
            result = await self.verify(RunRef(stream))
            heads_in_redis[stream] = result.head
            yield result
        # Runs only ever move this way, so none is missed.
        database = attested_in or await self._session.read(self._binding.for_reading)
        if database is None:
            async for erasure in self._events.erasures_in_redis(self._session.partitions):
                yield erased_verification(erasure)
            return

        attester = Attester()
        failures = 0
        async for ending in self._endings(database):
            is_covered = expected is not None and attester.runs < expected.runs
            verdict = await self._verdict_on_ending(database, ending, is_covered, heads_in_redis)
            if verdict:
                yield verdict
            if is_covered:
                attester.add(ending.run, ending.head)
                failures += verdict is not None and not verdict.ok
        if expected:
            yield _verdict_on(expected, attester.result(), failures)

    def verify_file(
        self, path: Path, run: str = "", head: str | None = None, name: str | None = None
    ) -> Iterator[Verification]:
        """Yield the verdict on each stream of an export, or on one run, up to the first fault."""
        export = self._files.open(path, name)
        if run == "last":
            run = export.history("last").run
        return export.verify(run, head)

    async def attest(self) -> str:
        """Return `N:HASH`, which covers all runs that have ended, once those are copied."""
        await self._retainer.catch_up()
        attester = Attester()
        async for ending in self._endings(await self._session.read(self._binding.bound)):
            attester.add(ending.run, ending.head)
        return str(attester.result())

    async def _endings(self, database: HistoryDatabase) -> AsyncIterator[Ending]:
        async for page in pages_of_endings(self._session, database):
            for ending in page:
                yield ending

    async def _verdict_on_ending(
        self,
        database: HistoryDatabase,
        ending: Ending,
        is_covered: bool,
        heads_in_redis: Mapping[str, str | None],
    ) -> Verification | None:
        """Return None if there is nothing to add to the verdicts on what Redis has."""
        if ending.fate == "erased":
            return await self.verify(RunRef(ending.stored_as))
        if ending.fate:
            return _removed(ending) if is_covered else None
        result = await self._check_copy(database, ending)
        if not result.ok or ending.stored_as not in heads_in_redis:
            return result
        if is_covered and heads_in_redis[ending.stored_as] not in (ending.head, None):
            return _changed(ending.stored_as, result.position)
        return None

    async def _check_copy(self, database: HistoryDatabase, ending: Ending) -> Verification:
        async def read(stream: str, after: int) -> tuple[list[StoredEvent], bool]:
            return await self._session.read(database.reader.read, stream, after)

        pages = pages_of(read, ending.stored_as)
        result = await self._check(ending.run, pages, head=None)
        if result.ok and result.head != ending.head:
            return _changed(ending.stored_as, result.position)
        if not result.ok and not result.position > 1:
            # It may have expired, or been archived or erased, since it was listed.
            row = (await self._session.read(database.index.rows, [ending.stored_as])).get(
                ending.stored_as
            )
            if row is None or row.erased_at:
                return Verification(
                    ending.run, True, 0, ending.head, note="it has just been removed"
                )
        return replace(result, run=ending.stored_as)

    async def _check(
        self, stream: str, pages: AsyncIterator[list[StoredEvent]], head: str | None
    ) -> Verification:
        verifier = StreamVerifier(stream, self._session.audit_key)
        try:
            async for page in pages:
                for event in page:
                    verifier.check_link(event)
                    plan = None
                    if verifier.needs_plan:
                        plan = await self._plans.pinned_by(stream, event)
                    verifier.accept(event, plan)
            if not verifier.state.position:
                raise verifier.damage_error("its stream is gone")
        except HistoryError as error:
            error.position = error.position or 1
            return failed_verification(stream, error)
        return verifier.result(head)


def _changed(run: str, position: int) -> Verification:
    problem = (
        f"run {run} does not end as it did: it was rewritten, or its last events were cut off."
    )
    return Verification(run, ok=False, position=position, head=None, problem=problem)


def _removed(ending: Ending) -> Verification:
    if ending.fate == "retracted":
        problem = f"run {ending.run} had ended, but Redis then lost that end, as in a fail-over."
        return Verification(ending.run, ok=False, position=0, head=None, problem=problem)
    return Verification(ending.run, ok=True, position=0, head=ending.head, removed=ending.fate)


def _verdict_on(expected: Attestation, found: Attestation, failures: int) -> Verification:
    runs = count(expected.runs, "run")
    if found == expected and not failures:
        return Verification(
            None, True, found.runs, found.hash, note=f"the attestation of {runs} holds"
        )
    problem = f"the attestation does not hold: one of its {runs} was changed or removed."
    if found.runs < expected.runs:
        problem = f"the attestation covers {runs}, and the database has only {found.runs:,}."
    return Verification(None, ok=False, position=found.runs, head=None, problem=problem)
