"""Registers what a process's files declare, for as long as no live process has something newer.

Each process publishes its declarations with its lease, and all of them rank those in the same way.
So an old release that restarts in mid-deploy changes nothing, and it takes over again as soon as
the last process of the new release has gone.
"""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import NamedTuple

import anyio

from ...domain.conversion import as_json
from ...domain.definitions.plan import Plan
from ...domain.definitions.workflow import MAX_FILE_BYTES
from ...domain.errors import InputError, StoreError
from ...domain.formats import FORMAT_1
from ...domain.values import fingerprint
from ..code.registry import CodeRegistry
from ..commands.reactors import ReactorCommands
from ..commands.sources import SourceCommands
from ..commands.workflows import WorkflowCommands
from ..concurrency import race
from ..fleet import newest, sources_subject
from ..history.policy import RETENTION_SUBJECT, RetentionPolicies
from ..logs import logger
from ..ports.leases import Declaration
from ..retrying import damage_logged, retry_forever
from ..trigger_registry import TriggerRegistry
from .fleet_view import FleetView
from .lease import Lease

_TRIGGERS = "triggers"
_RETRY_SECONDS = 5.0


class _Setting(NamedTuple):
    """A declaration that is not a workflow, with the call that stores it."""

    declaration: Declaration
    store: Callable[[], Awaitable[None]]


class Registrar:
    """Acts for a `worker` or a `serve`, which must hold its lease."""

    def __init__(
        self,
        actor: str,
        code: CodeRegistry,
        lease: Lease,
        fleet: FleetView,
        workflows: WorkflowCommands,
        reactors: ReactorCommands,
        sources: SourceCommands,
        triggers: TriggerRegistry,
        retention: RetentionPolicies,
    ) -> None:
        self._actor = actor
        self._code = code
        self._lease = lease
        self._fleet = fleet
        self._workflows = workflows
        self._reactors = reactors
        self._sources = sources
        self._triggers = triggers
        self._retention = retention
        self._owes_schedules = False
        self._lock = anyio.Lock()
        self._plans: dict[Plan, Declaration] = {}
        self._settings: list[_Setting] = []
        self._policy: list[Declaration] = []
        self._settled: set[Declaration] = set()
        """The settings that were stored while no other process could write over them."""

    def sources_format(self) -> int:
        """Return the lowest format that can store the sources of this process's file."""
        own = self._sources.own()
        definitions = own.definitions.values() if own else ()
        return max((definition.format for definition in definitions), default=FORMAT_1)

    async def register_workflows(self) -> None:
        """Declare the workflows that the process has now, and let names stand for the newest."""
        async with self._lock:
            await self._declare()
            await self._fleet.refresh()
            await self._claim_names()

    async def register_all(self) -> None:
        """Register the workflows, and then the rest. Raise `InputError` if a source is refused."""
        self._settings = await self._read_settings()
        if policy := self._retention.own:
            text = policy.model_dump_json()
            self._policy = [await self._workflows.declare_setting([RETENTION_SUBJECT], text)]
        await self.register_workflows()
        async with self._lock:
            await self._store_settings()

    async def run(self) -> None:
        """Take over whenever a newer release has gone, until cancelled."""
        await race(partial(self._fleet.follow, self._take_over), self._retry_schedules)

    async def _retry_schedules(self) -> None:
        while True:
            await anyio.sleep(_RETRY_SECONDS)
            if self._owes_schedules:
                await retry_forever(self._take_over)

    async def _take_over(self) -> None:
        async with self._lock:
            await self._declare()
            await self._claim_names()
            try:
                await self._store_settings()
            except InputError as error:
                logger().error("cannot register the sources", cause=str(error))

    async def _declare(self) -> None:
        plans = {}
        for plan in self._code.plans:
            plans[plan] = self._plans.get(plan) or await self._workflows.declare(plan)
        self._plans = plans
        settings = [setting.declaration for setting in self._settings]
        self._lease.declarations = [*plans.values(), *settings, *self._policy]
        await self._lease.publish()

    async def _claim_names(self) -> None:
        # The names are read each time, since a fail-over or a rival that had not yet seen this
        # process may have changed them.
        registered = await self._workflows.registered()
        for plan, declaration in self._plans.items():
            is_due = registered.get(plan.name) != plan.digest and self._is_newest(declaration)
            if is_due and plan in self._code.plans:  # Its package may have just been unloaded.
                await self._workflows.register(plan)
        newest_plans = [
            plan
            for plan, declaration in self._plans.items()
            if self._is_newest(declaration) and plan in self._code.plans
        ]
        try:
            with damage_logged():
                await self._sources.publish_schedules(newest_plans, self._actor)
            self._owes_schedules = False
        except StoreError as error:  # A full store must not keep a worker from emptying it.
            if not self._owes_schedules:
                logger().warning("cannot register the schedules yet", cause=str(error))
            self._owes_schedules = True

    async def _store_settings(self) -> None:
        for declaration, store in self._settings:
            is_newest = self._is_newest(declaration)
            if _TRIGGERS in declaration.names:
                self._triggers.is_superseded = not is_newest
            is_contested = bool(self._rivals_of(declaration)) or self._fleet.others.has_old_workers
            if is_newest and (is_contested or declaration not in self._settled):
                with damage_logged():
                    await store()
            if is_contested:
                self._settled.discard(declaration)
            else:
                self._settled.add(declaration)

    def _rivals_of(self, declaration: Declaration) -> list[Declaration]:
        competing = self._fleet.others.declarations_of(declaration.names)
        return [other for other in competing if other.digest != declaration.digest]

    def _is_newest(self, declaration: Declaration) -> bool:
        return newest([declaration, *self._rivals_of(declaration)]) is declaration

    async def _read_settings(self) -> list[_Setting]:
        settings = []

        async def add(
            names: Sequence[str], content: object, store: Callable[[], Awaitable[None]]
        ) -> None:
            digest = fingerprint(as_json(content, MAX_FILE_BYTES))
            settings.append(_Setting(await self._workflows.declare_setting(names, digest), store))

        for name, reactor in self._code.own.reactors.items():
            define = partial(self._reactors.define, name, reactor.definition, self._actor)
            await add([f"reactor:{name}"], reactor.definition, define)
        if own := self._triggers.own:
            await add([_TRIGGERS], own.triggers.to_json(), self._triggers.publish)
        if sources := self._sources.own():
            # Two releases of one file may lie in different folders. They share a source's name.
            names = [
                sources_subject(sources.origin),
                *(f"source:{name}" for name in sources.definitions),
            ]
            await add(
                names,
                sources.definitions,
                partial(self._sources.publish_file, sources, self._actor),
            )
        return settings
