"""The commands that register workflows, so that others can start them by name, and pause them."""

from collections.abc import Sequence
from functools import partial

from ...domain.definitions.plan import Plan
from ...domain.errors import RefusedError
from ...domain.formats import FORMAT_2
from ..code.registry import CodeBundle
from ..fleet import Fleet, workflow_subject
from ..paused_workflows import PausedWorkflows
from ..plans import PlanCache
from ..ports.catalog import Catalog
from ..ports.leases import Declaration, Leases
from ..session import StoreSession


class WorkflowCommands:
    """Stores definitions and names. `Registrar` decides which definition a name stands for."""

    def __init__(
        self,
        session: StoreSession,
        catalog: Catalog,
        leases: Leases,
        plans: PlanCache,
        paused: PausedWorkflows,
    ) -> None:
        self._session = session
        self._catalog = catalog
        self._leases = leases
        self._plans = plans
        self._paused = paused

    async def prepare(self) -> None:
        """Check that the store takes writes, and create the namespace if it is new."""
        await self._session.open(writing=True)

    async def declare(self, plan: Plan) -> Declaration:
        """Store a definition, and return what ranks it among those of its name."""
        subject = workflow_subject(plan.name)
        await self._session.require_format(plan.format)
        # What the name stands for came first, even if whoever registered it recorded no time.
        if current := await self._session.read(self._catalog.registered, plan.name):
            await self.declare_setting([subject], current)
        await self._session.write(self._catalog.store, plan)
        declaration = await self.declare_setting([subject], plan.digest)
        return declaration._replace(version=plan.definition.version)

    async def declare_setting(self, names: Sequence[str], digest: str) -> Declaration:
        """Return the declaration of something that has no version."""
        time = await self._session.write(self._catalog.first_registered, names[0], digest)
        return Declaration(tuple(names), digest, version=None, first_registered=time)

    async def registered(self) -> dict[str, str]:
        """Return the digest that each name stands for."""
        return await self._session.read(self._catalog.names)

    async def register_named_children(self, parent: Plan, bundle: CodeBundle) -> None:
        """Register the workflows that `parent` starts by name, unless a live worker has."""
        named = {
            node.definition.workflow
            for plan in parent.family().values()
            for node in plan.nodes.values()
        }
        names = [name for name in bundle.workflows if name in named and name not in parent.children]
        if not names:
            return
        fleet = Fleet(await self._session.read(self._leases.members))
        for name in names:
            if not fleet.declarations_of([workflow_subject(name)]):
                await self.register(bundle.workflows[name].plan)

    async def register(self, plan: Plan, replace: bool = True) -> None:
        """Let a workflow's name stand for this definition. Without `replace`, only a free name."""
        self._plans.remember(plan)
        await self._session.require_format(plan.format)
        await self._session.write(partial(self._catalog.register, plan, replace=replace))

    async def require_removable(self, name: str) -> None:
        """Raise unless a name is registered, and no live process would register it again."""
        await self._plans.named(name)
        fleet = Fleet(await self._session.read(self._leases.members))
        if fleet.declarations_of([workflow_subject(name)]):
            raise RefusedError(f'a live worker or server still has "{name}". Stop it first.')

    async def unregister(self, name: str) -> None:
        """Let a name stand for nothing. Runs keep the definitions that they pin."""
        await self._session.write(self._catalog.unregister, name)

    async def pause(self, name: str, actor: str) -> None:
        """Begin no more of a workflow's runs and bodies. Starts are still accepted."""
        await self._plans.named(name)
        await self._session.require_format(FORMAT_2)  # An older worker would carry on.
        await self._session.write(self._catalog.set_paused, name, actor)
        await self._paused.refresh()

    async def resume(self, name: str) -> None:
        """Let a paused workflow go on."""
        if name not in await self._paused.refresh():
            await self._plans.named(name)
        await self._session.write(self._catalog.set_paused, name, None)
        await self._paused.refresh()
