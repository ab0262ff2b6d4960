"""Finds the definitions that runs pin, and keeps the latest ones parsed."""

from collections import OrderedDict

from ..domain.definitions.plan import Plan
from ..domain.errors import HistoryError, NotFoundError
from ..domain.wording import listing, quote, suggestion
from .ports.catalog import Catalog

_MOST_TASKS = 200_000


class PlanCache:
    """A bounded cache of plans, in front of the catalog."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._plans: OrderedDict[str, Plan] = OrderedDict()
        self._tasks = 0

    def remember(self, plan: Plan) -> None:
        """Keep a plan that need not be read back."""
        if plan.digest not in self._plans:
            self._plans[plan.digest] = plan
            self._tasks += len(plan.nodes) + 10
        while self._tasks > _MOST_TASKS and len(self._plans) > 1:
            self._tasks -= len(self._plans.popitem(last=False)[1].nodes) + 10

    async def get(self, partition: int, digest: str) -> Plan:
        """Return a plan with all that it includes."""
        if plan := self._plans.get(digest):
            self._plans.move_to_end(digest)
            return plan
        text = await self._catalog.definition(partition, digest)
        if plan := self._plans.get(digest):  # Another caller was quicker.
            return plan
        if text is None:
            raise HistoryError(f"the definition {quote(digest)} is missing from the store.")
        plan = Plan.from_text(text)
        if plan.digest != digest:
            raise HistoryError(f"the stored definition {quote(digest)} has been changed.")
        for child in plan.children.values():
            plan.included[child] = await self.get(partition, child)
        self.remember(plan)
        return plan

    async def named(self, name: str) -> Plan:
        """Return the plan that is registered under a name."""
        if digest := await self._catalog.registered(name):
            return await self.get(0, digest)
        names = await self._catalog.names()
        known = f" These are: {listing(names)}." if names else ""
        raise NotFoundError(
            f"no workflow named {quote(name, 210)} is registered.{suggestion(name, names) or known}"
            " A worker registers the workflows of its files when it starts."
        )
