"""The commands that publish what a process has: workflows, reactors, triggers and sources."""

from functools import partial

from ...domain.definitions.plan import Plan
from ..code.registry import CodeBundle
from ..plans import PlanCache
from ..ports.catalog import Catalog
from ..session import StoreSession
from ..trigger_registry import TriggerRegistry
from .reactors import ReactorCommands
from .sources import SourceCommands


class WorkflowCommands:
    """Registers definitions, so that other processes can use them by name."""

    def __init__(
        self,
        session: StoreSession,
        catalog: Catalog,
        plans: PlanCache,
        triggers: TriggerRegistry,
        sources: SourceCommands,
        reactors: ReactorCommands,
    ) -> None:
        self._session = session
        self._catalog = catalog
        self._plans = plans
        self._triggers = triggers
        self._sources = sources
        self._reactors = reactors

    async def prepare(self) -> None:
        """Check that the store takes writes, and create the namespace if it is new."""
        await self._session.open(writing=True)

    async def publish_all(self, bundle: CodeBundle, actor: str) -> None:
        """Publish a bundle, and then the triggers and sources of this process's own file."""
        await self.publish(bundle, actor)
        await self._triggers.publish()
        await self._sources.publish_own(actor)

    async def publish(self, bundle: CodeBundle, actor: str) -> None:
        """Let a bundle's workflows be started by name, and its reactors take values."""
        await self.prepare()
        for workflow in bundle.workflows.values():
            await self.register(workflow.plan)
        for name, reactor in bundle.reactors.items():
            await self._reactors.define(name, reactor.definition, actor)

    async def register_named_children(self, parent: Plan, bundle: CodeBundle) -> None:
        """Register the bundle's workflows that `parent` starts by name, as a worker would."""
        named = {
            node.definition.workflow
            for plan in parent.family().values()
            for node in plan.nodes.values()
        }
        for name, workflow in bundle.workflows.items():
            if name in named and name not in parent.children:
                await self.register(workflow.plan)

    async def register(self, plan: Plan, replace: bool = True) -> None:
        """Let a workflow be started by name."""
        self._plans.remember(plan)
        await self._session.write(partial(self._catalog.register, plan, replace=replace))

    async def unregister(self, name: str) -> None:
        """Let a name stand for nothing. Runs keep the definitions that they pin."""
        await self._session.write(self._catalog.unregister, name)
