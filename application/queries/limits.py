"""The limits that workflows declare, with who holds their places and who waits for one."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ...domain.definitions.limits import Limit, LimitOverride, declared_name
from ...domain.errors import NotFoundError
from ...domain.times import format_duration
from ...domain.wording import QUOTED_NAME_WIDTH, quote, suggestion
from ...projections.record import JsonRecord
from ...projections.updates import OutboxMessage
from ..ports.limits import CLAIMS_TO_SHOW, Limits, LimitUse
from ..session import StoreSession
from .workflows import WorkflowQueries


@dataclass(frozen=True)
class Claim(JsonRecord):
    """A task that holds a place in a limit, or waits for one."""

    run: str
    task: str


@dataclass(frozen=True)
class LimitState(JsonRecord):
    """A limit as it is in force. Under `per`, the claims of all values are summed."""

    name: str
    concurrency: int | None
    rate: str | None
    per: str | None
    overridden: bool
    holding: int
    waiting: int
    holders: list[Claim]
    """Up to 20 of them."""
    waiters: list[Claim]
    """Up to 20 of them, in their order."""


class LimitQueries:
    """Answers `wakeline limits`."""

    def __init__(self, session: StoreSession, limits: Limits, workflows: WorkflowQueries) -> None:
        self._session = session
        self._limits = limits
        self._workflows = workflows

    async def all(self) -> list[LimitState]:
        """Return each limit that a registered workflow declares, is in use or is overridden."""
        declared = {
            limit.name: limit
            for root in await self._workflows.plans()
            for plan in root.family().values()
            for task in plan.definition.tasks.values()
            for limit in task.limits
        }
        overrides = await self._session.read(self._limits.overrides)
        uses: defaultdict[str, list[LimitUse]] = defaultdict(list)
        for use in await self._session.read(self._limits.in_use):
            uses[declared_name(use.limit)].append(use)
        return [
            _state_of(name, declared.get(name), overrides.get(name), uses[name])
            for name in sorted({*declared, *overrides, *uses})
        ]

    async def named(self, name: str) -> LimitState:
        """Return one of those, or raise `NotFoundError`."""
        limits = {limit.name: limit for limit in await self.all()}
        if name not in limits:
            hint = suggestion(str(name), limits) or ' "wakeline limits" lists them.'
            raise NotFoundError(f"no workflow has a limit {quote(name, QUOTED_NAME_WIDTH)}.{hint}")
        return limits[name]


def _state_of(
    name: str, declared: Limit | None, override: LimitOverride | None, uses: Sequence[LimitUse]
) -> LimitState:
    concurrency, rate = (declared.concurrency, declared.rate) if declared else (None, None)
    if uses and not (declared and declared.bounds == uses[0].bounds):
        # The runs of another definition have had the last word.
        most, starts, period = uses[0].bounds
        concurrency, rate = most or None, f"{starts}/{format_duration(period)}" if starts else None
    if override:
        concurrency, rate = override.concurrency or concurrency, override.rate or rate
    return LimitState(
        name=name,
        concurrency=concurrency,
        rate=rate,
        per=declared.per if declared else None,
        overridden=override is not None,
        holding=sum(use.holding for use in uses),
        waiting=sum(use.waiting for use in uses),
        holders=_some_of(claim for use in uses for claim in use.holders),
        waiters=_some_of(claim for use in uses for claim in use.waiters),
    )


def _some_of(claims: Iterable[OutboxMessage]) -> list[Claim]:
    return [Claim(claim.run, claim.task) for claim in claims][:CLAIMS_TO_SHOW]
