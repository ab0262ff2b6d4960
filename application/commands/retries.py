"""The command that retries a run. Asked twice, it gives the same retry."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from ...domain.definitions.plan import Plan
from ...domain.errors import NotFoundError
from ...domain.runs import forks
from ...domain.runs.commands import CreateRun
from ...domain.runs.retry_chain import RetryChain
from ...domain.runs.state import FoldedRun
from ...domain.statuses import RUN_RETRYABLE
from ...domain.values import json_equal
from ..payloads import PayloadValidator
from ..plans import PlanCache
from ..queries.retries import RetryQueries
from ..queries.run_ref import RunRef
from ..queries.runs import RunQueries
from ..renewals import find_renewals
from .creation import Started
from .positions import require_position
from .starts import StartCommands


class RetryCommands:
    """Creates each retry at the next free place of its chain."""

    def __init__(
        self,
        plans: PlanCache,
        payloads: PayloadValidator,
        starts: StartCommands,
        runs: RunQueries,
        retries: RetryQueries,
    ) -> None:
        self._plans = plans
        self._payloads = payloads
        self._starts = starts
        self._runs = runs
        self._retries = retries

    async def retry(
        self,
        origin: RunRef,
        actor: str,
        *,
        values: Mapping[str, Any] | None = None,
        workflow: Plan | str | None = None,
        again: bool = False,
        bulk: str | None = None,
        expected_position: int | None = None,
    ) -> Started:
        """Fork a failed or cancelled run from what went wrong, keeping its idempotency keys.

        An equal retry that is under way or has completed is returned instead, unless it is to be
        made `again`. So is any that the same `bulk` action has made.
        """
        changes = self._payloads.mapping(values or {}, "what is set")
        state = await self._runs.fold(origin)
        require_position(origin.id, state.position, expected_position)
        source = state.run.created.origin
        if origin.is_by_key and source and state.run.status not in RUN_RETRYABLE:
            # The key has moved on to a retry, so this repeats the request that made that one.
            origin = RunRef(source["run"])
            state = await self._runs.fold(origin)
        plan = None if workflow is None else await self._plans.resolve(workflow)
        command = forks.retry(state, changes, plan)
        renewed = await find_renewals(state, lambda run: self._runs.fold(RunRef(run)))
        command = command.model_copy(update={"renewed": renewed or None})

        place = (
            await self._retries.chain_of(origin.id) if origin.is_stored else state.run.retry_chain
        )
        while True:
            place = place.next()
            is_free = not await self._retries.is_taken(place, after=origin.id)
            if is_free and await self._starts.create(place.id, _at(place, command, bulk), actor):
                return Started(RunRef(place.id), is_new=True)
            with suppress(NotFoundError):  # It has been erased or archived.
                earlier = await self._runs.fold(RunRef(place.id))
                if _is_of_bulk(earlier, bulk) or (not again and self._stands_for(earlier, command)):
                    return Started(RunRef(place.id), is_new=False)

    def _stands_for(self, earlier: FoldedRun, command: CreateRun) -> bool:
        changes = self._starts.with_sealed_input(command).changes or []
        return (
            earlier.run.status not in RUN_RETRYABLE
            and command.plan.digest in (earlier.first_plan.digest, earlier.plan.digest)
            and json_equal(list(earlier.run.created.changes), changes)
        )


def _at(place: RetryChain, command: CreateRun, bulk: str | None) -> CreateRun:
    origin = (command.origin or {}) | place.as_origin() | ({"bulk": bulk} if bulk else {})
    return command.model_copy(update={"origin": origin, "key_seed": place.key_seed})


def _is_of_bulk(retry: FoldedRun, bulk: str | None) -> bool:
    return bulk is not None and (retry.run.created.origin or {}).get("bulk") == bulk
