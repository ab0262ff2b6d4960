"""Finds the definitions that runs pin, and keeps the recently used ones parsed."""

from collections import OrderedDict

from ..domain.definitions.plan import Plan
from ..domain.errors import HistoryError, NotFoundError
from ..domain.events import StoredEvent
from ..domain.runs.state import pinned_digest
from ..domain.wording import listing, quote, suggestion
from .ports.catalog import Catalog
from .session import StoreSession

# The cache is measured in tasks. A plan itself takes about as much memory as ten of them.
_MAX_WEIGHT = 200_000
_PLAN_WEIGHT = 10


class PlanCache:
    """A bounded cache of plans, in front of the catalog."""

    def __init__(self, session: StoreSession, catalog: Catalog) -> None:
        self._session = session
        self._catalog = catalog
        self._plans: OrderedDict[str, Plan] = OrderedDict()
        self._weight = 0

    def remember(self, plan: Plan) -> None:
        """Cache a plan, so that it need not be read back."""
        if plan.digest not in self._plans:
            self._plans[plan.digest] = plan
            self._weight += _weight_of(plan)
        while self._weight > _MAX_WEIGHT and len(self._plans) > 1:
            _, oldest = self._plans.popitem(last=False)
            self._weight -= _weight_of(oldest)

    async def pinned_by(self, run: str, first: StoredEvent) -> Plan:
        """Return the plan that a run's first event pins."""
        return await self.load(self._session.partition_of(run), pinned_digest(first))

    async def named(self, name: str) -> Plan:
        """Return the plan that is registered under a name, or raise `NotFoundError`."""
        if digest := await self._session.read(self._catalog.registered, name):
            return await self.load(0, digest)
        names = await self._session.read(self._catalog.names)
        hint = suggestion(name, names)
        if names and not hint:
            hint = f" These are: {listing(names)}."
        raise NotFoundError(
            f"no workflow named {quote(name, 210)} is registered.{hint}"
            " A worker registers the workflows of its files when it starts."
        )

    async def resolve(self, workflow: Plan | str) -> Plan:
        """Return a plan as it is, or the plan that is registered under a name."""
        return await self.named(workflow) if isinstance(workflow, str) else workflow

    async def load(self, partition: int, digest: str) -> Plan:
        """Return a plan that a partition holds, with the plans of the children that it includes."""
        if plan := self._plans.get(digest):
            self._plans.move_to_end(digest)
            return plan
        text = await self._session.read(self._catalog.definition, partition, digest)
        if plan := self._plans.get(digest):  # Another caller has loaded it meanwhile.
            return plan
        if text is None:
            raise HistoryError(f"the definition {quote(digest)} is missing from the store.")
        plan = Plan.from_text(text)
        if plan.digest != digest:
            raise HistoryError(f"the stored definition {quote(digest)} has been changed.")
        for child in plan.children.values():
            plan.included[child] = await self.load(partition, child)
        self.remember(plan)
        return plan


def _weight_of(plan: Plan) -> int:
    return len(plan.nodes) + _PLAN_WEIGHT
