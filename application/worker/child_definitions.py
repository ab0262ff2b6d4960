"""Makes the workflows that durable functions start known to the store, and to the worker."""

from collections.abc import Awaitable, Callable

from ...domain.definitions.plan import Plan
from ..durable.calls import ChildCode
from ..plans import PlanCache
from ..ports.catalog import Catalog
from ..retrying import retry_forever


class ChildDefinitions:
    """A graph includes its children's definitions. A function's are known only as it calls them."""

    def __init__(self, catalog: Catalog, plans: PlanCache) -> None:
        self._catalog = catalog
        self._plans = plans
        self._stored: set[str] = set()
        self.adopt: Callable[[ChildCode], Awaitable[Plan]] | None = None
        """Set in a worker that must run the children itself. It returns the plan to start."""

    async def prepare(self, child: ChildCode) -> str:
        """Store a child's definition, so that any process can start it, and return its digest."""
        plan = await self.adopt(child) if self.adopt else child.plan
        if plan.digest not in self._stored:
            await retry_forever(self._catalog.store, plan)
            self._plans.remember(plan)
            self._stored.add(plan.digest)
        return plan.digest
