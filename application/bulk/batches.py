"""The body that acts on one batch of runs. A repeated attempt changes nothing twice."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field

import anyio

from ...domain.definitions.limits import parse_rate
from ...domain.definitions.plan import Plan
from ...domain.errors import InputError, StoreError
from ...domain.events import StoredEvent
from ...domain.failures import Error
from ...domain.values import Json, JsonObject
from ..code.bodies import AttemptError
from ..code.context import Context
from ..commands.erase import EraseCommands
from ..commands.retries import RetryCommands
from ..commands.runs import RunCommands
from ..concurrency import map_concurrently
from ..plans import PlanCache
from ..queries.run_ref import RunRef
from ..queries.streams import StreamQueries
from .requests import REFUSALS

# Repeating any other action is harmless in itself. These would undo what somebody has done since.
_EVENT_TYPES = {"pause": "run.paused", "resume": "run.resumed"}


@dataclass
class _Batch:
    """One attempt at one batch."""

    action: str
    options: JsonObject
    target: Plan | None
    token: str
    """It tells this bulk action, and any retry of it, from all others."""
    request: StoredEvent
    """The first event of the bulk action's run. Its actor is the actor of all that is done."""
    is_repeat: bool
    done: int = 0
    unchanged: int = 0
    refused: dict[str, str] = field(default_factory=dict)
    still_held: set[str] = field(default_factory=set)

    def note_outcome(self, has_changed: bool) -> None:
        # What a repeat finds done is most likely the work of the attempt before.
        if not (has_changed or self.is_repeat):
            self.unchanged += 1


class BatchBody:
    """A run that refuses the action is noted, and holds up no other."""

    def __init__(
        self,
        plans: PlanCache,
        runs: RunCommands,
        retries: RetryCommands,
        erase: EraseCommands,
        streams: StreamQueries,
    ) -> None:
        self._plans = plans
        self._runs = runs
        self._retries = retries
        self._erase = erase
        self._streams = streams
        self._last_request: tuple[str, StoredEvent] | None = None

    async def __call__(self, context: Context, max_payload: int) -> Json:
        """Return how many runs were acted on, and why each of the others was not."""
        try:
            batch = await self._batch_of(context)
            await self._act_on_all(batch, context)
        except StoreError as error:
            raise AttemptError(Error(type(error).__name__, str(error))) from None
        result: JsonObject = {
            "done": batch.done,
            "unchanged": batch.unchanged,
            "refused": batch.refused,
        }
        return result | ({"still_held": sorted(batch.still_held)} if batch.still_held else {})

    async def _batch_of(self, context: Context) -> _Batch:
        options = context["options"]
        return _Batch(
            action=context["action"],
            options=options,
            target=await self._plans.load(0, options["to"]) if "to" in options else None,
            token=context["token"],
            request=await self._request_of(context.run_id),
            is_repeat=context.attempt > 1,
        )

    async def _request_of(self, bulk_run: str) -> StoredEvent:
        if self._last_request is None or self._last_request[0] != bulk_run:
            first = await self._streams.event_at(bulk_run, 1)
            assert first
            self._last_request = bulk_run, first._replace(data="")  # That may be megabytes.
        return self._last_request[1]

    async def _act_on_all(self, batch: _Batch, context: Context) -> None:
        runs: list[str] = context["item"]["runs"]
        before: int = context["item"]["before"]

        async def act(run: str) -> None:
            try:
                await self._act(batch, run)
            except REFUSALS as refusal:
                batch.refused[run] = str(refusal)
            else:
                batch.done += 1
            context.progress(before + batch.done + len(batch.refused), context["runs"])

        context.progress(before, context["runs"])
        if context["rate"]:
            starts, period = parse_rate(context["rate"])
            for run in runs:
                next_time = time.monotonic() + period / starts
                await act(run)
                if before + batch.done + len(batch.refused) < context["runs"]:
                    await anyio.sleep(max(next_time - time.monotonic(), 0))
        elif batch.action != "erase":
            await map_concurrently(act, runs)
        elif not await self._erase_together(batch, runs):
            for run in runs:
                await act(run)

    async def _act(self, batch: _Batch, run_id: str) -> None:
        run = RunRef(run_id)
        actor = batch.request.actor
        options = batch.options
        if batch.is_repeat and await self._has_been_done(batch, run_id):
            return
        match batch.action:
            case "retry":
                retry = await self._retries.retry(
                    run,
                    actor,
                    values=options.get("set"),
                    workflow=batch.target,
                    again=options.get("again", False),
                    bulk=batch.token,
                )
                batch.note_outcome(has_changed=retry.is_new)
            case "cancel":
                await self._runs.cancel(run, actor, force=options.get("force", False))
            case "pause":
                await self._runs.pause(run, actor)
            case "resume":
                await self._runs.resume(run, actor, retry=options.get("retry", False))
            case "signal":
                key = options.get("signal_key", f"bulk-{batch.token}")
                await self._runs.signal(
                    run, options["signal"], options.get("payload"), actor, key=key
                )
            case "migrate" if batch.target:
                migration = await self._runs.migrate(run, batch.target, actor)
                batch.note_outcome(has_changed=migration.definition != migration.from_definition)
            case "erase":
                await self._erase_runs(batch, [run_id])
            case _:
                raise InputError(f"this release has no bulk action {batch.action}.")

    async def _has_been_done(self, batch: _Batch, run: str) -> bool:
        event_type = _EVENT_TYPES.get(batch.action)
        if event_type is None:
            return False
        request = batch.request
        async for page in self._streams.pages(run):
            for event in page:
                is_alike = event.type == event_type and event.actor == request.actor
                if is_alike and event.time >= request.time:
                    return True
        return False

    async def _erase_together(self, batch: _Batch, runs: Sequence[str]) -> bool:
        """Erase a batch in one go, which is far quicker. Return False if any run refuses."""
        try:
            await self._erase_runs(batch, runs)
        except REFUSALS:
            return False
        batch.done = len(runs)
        return True

    async def _erase_runs(self, batch: _Batch, runs: Sequence[str]) -> None:
        erased = await self._erase.erase(runs, batch.options["reason"], batch.request.actor)
        batch.still_held.update(erased.forks, erased.parents)
