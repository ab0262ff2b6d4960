"""The engine of one process: it starts and steers runs, and wires the parts that workers share."""

import asyncio
import copy
import secrets
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import NamedTuple, TypeVar

from ..domain.definitions.input_schema import check_input
from ..domain.definitions.plan import Plan
from ..domain.errors import (
    ArchivedError,
    InputError,
    KeyTakenError,
    MovedOnError,
    NotFoundError,
    RefusedError,
    StoreError,
)
from ..domain.ids import RUN_ID_LENGTH, keyed_run_id
from ..domain.runs.commands import Command, CreateRun, ResumeRun, SignalRun
from ..domain.stream import Drafting
from ..domain.values import Json, JsonObject, as_json, fingerprint
from ..domain.wording import quote
from .code.registry import CodeBundle
from .commit.committer import Committer
from .commit.writer import UnitOfWork
from .items.effects import Shell
from .items.rulebook import TriggerRegistry
from .items.runs import guard_start, guard_steering
from .outbox.relay import OutboxRelay
from .packages.ports import PackageFolder
from .plans import PlanCache
from .ports.store import Store
from .reactors.registry import Directory, Reactors
from .reading import Reader
from .retrying import COMMAND_RETRY_SECONDS, retry_for
from .sources.building import SourceKit
from .sources.registry import Sources
from .tracing import start_span

_T = TypeVar("_T")
_D = TypeVar("_D", bound=Drafting)
_LONGEST_KEY = 1000


class Started(NamedTuple):
    """The run that a start stands for, and whether this start made it."""

    run: str
    is_new: bool


class Engine:
    """Handles commands for one store, on one event loop."""

    def __init__(
        self,
        store: Store,
        actor: str,
        max_payload: int,
        rulebook: TriggerRegistry,
        shell: Shell,
        source_kit: SourceKit,
        package_folder: Callable[[], PackageFolder | None],
    ) -> None:
        self.store = store
        self.actor = actor
        self.max_payload = max_payload
        self.rulebook = rulebook
        self.shell = shell
        self.source_kit = source_kit
        self.package_folder = package_folder
        self.directory = Directory(store)
        self.plans = PlanCache(store.catalog)
        self.reader = Reader(store, self.plans)
        self.committer = Committer(store, self.plans)
        self.courier = OutboxRelay(store, self.committer, self.plans)
        self._registered: set[str] = set()

    async def open(self, writing: bool = False) -> None:
        """Check that the store can be used. It is free after the first time."""
        await retry_for(COMMAND_RETRY_SECONDS, partial(self.store.open, writing))

    async def close(self) -> None:
        """Finish what is on its way, and close the connections."""
        await self.courier.close()
        await self.committer.close()
        await self.store.close()

    @property
    def sources(self) -> Sources:
        """Return the commands and queries of sources."""
        return Sources(self)

    @property
    def reactors(self) -> Reactors:
        """Return the commands and queries of reactors."""
        return Reactors(self)

    def acting_as(self, actor: str) -> "Engine":
        """Return the same engine, recording another actor on its commands."""
        twin = copy.copy(self)
        twin.actor = actor
        return twin

    async def start(
        self, workflow: Plan | str, values: object, key: str | None, trace: str | None = None
    ) -> Started:
        """Create a run of a plan or of a registered name. `trace` is the caller's `traceparent`."""
        admitted = self.admit_object({} if values is None else values, "the input")
        _check_key(key)
        plan = await self.registered(workflow) if isinstance(workflow, str) else workflow
        run, is_new = keyed_run_id(plan.name, key) if key else new_run_id(), False
        try:
            with start_span(plan.name, run, trace) as parent:
                command = CreateRun(plan=plan, input=admitted, key=key, trace=parent)
                is_new = await self.create(run, command)
        except ArchivedError:
            tombstone = await retry_for(
                COMMAND_RETRY_SECONDS, partial(self.store.maintenance.tombstone, run)
            )
            if tombstone and tombstone.input != fingerprint(admitted):
                raise KeyTakenError(key or "", run) from None
        if plan is workflow and plan.name not in self._registered:
            self._registered.add(plan.name)
            with suppress(StoreError):  # The run is stored, and a worker registers the name too.
                await self.store.catalog.register(plan, replace=False)
        return Started(run, is_new)

    async def start_owed(
        self, run: str, workflow: str, values: JsonObject, key: str | None, cause: JsonObject
    ) -> str | None:
        """Make sure that a run which another stream promised exists, or return why it never will.

        It raises `NotFoundError` for a workflow that is not registered, since that may change.
        """
        plan, key = await self.registered(workflow), key and key[:_LONGEST_KEY]
        try:
            await self.create(run, CreateRun(plan=plan, input=values, key=key, cause=cause))
        except (ArchivedError, KeyTakenError):
            pass  # It was started before.
        except (InputError, RefusedError) as refusal:
            return str(refusal)
        return None

    async def decide_on(
        self,
        stream: str,
        kind: type[_D],
        intent: Callable[[_D], _T],
        *,
        writing: bool = True,
        patient: bool = False,
    ) -> _T:
        """Return what an intent gives on a stream that is no run's, once its events are stored.

        One that only looks is not `writing`: it founds no namespace, and needs no audit key.
        """
        await self.open(writing)
        return await self.committer.submit(
            stream, lambda unit: intent(unit.stream_as(kind)), self.actor, patient=patient
        )

    async def publish_all(self, bundle: CodeBundle) -> None:
        """Publish a bundle, and then this process's own triggers and sources."""
        await self.publish(bundle)
        await self.rulebook.publish()
        await self.sources.publish()

    async def publish(self, bundle: CodeBundle) -> None:
        """Let a bundle's workflows be started by name, and its reactors take values."""
        await self.open(writing=True)
        for code in bundle.workflows.values():
            self.plans.remember(code.plan)
            await retry_for(
                COMMAND_RETRY_SECONDS, partial(self.store.catalog.register, code.plan, replace=True)
            )
        for name, reactor in bundle.reactors.items():
            await self.reactors.define(name, reactor.definition)

    async def registered(self, name: str) -> Plan:
        """Return the plan that a name stands for."""
        await self.open()
        return await retry_for(COMMAND_RETRY_SECONDS, partial(self.plans.named, name))

    async def register_named_children(self, parent: Plan, at_hand: Iterable[Plan]) -> None:
        """Register the plans that a workflow starts by name, as a worker on its file would."""
        nodes = (node for plan in parent.family().values() for node in plan.nodes.values())
        named = {node.definition.workflow for node in nodes} - parent.children.keys()
        for plan in at_hand:
            if plan.name in named:
                await self.open(writing=True)
                await retry_for(
                    COMMAND_RETRY_SECONDS, partial(self.store.catalog.register, plan, replace=True)
                )

    async def create(self, run: str, command: CreateRun) -> bool:
        """Store a run's first events unless it exists, and tell whether it is new."""

        def decide(unit: UnitOfWork) -> bool:
            is_new = not unit.fold.position
            unit.decide(command)
            return is_new

        if not command.origin:
            check_input(command.plan.name, command.plan.definition.input, command.input)
        await self.open(writing=True)
        await guard_start(self, run, command)
        self.plans.remember(command.plan)
        return await self.committer.submit(run, decide, self.actor, creates=True)

    async def steer(self, run: str, command: Command, position: int | None = None) -> None:
        """Pause, resume or cancel a run, and see that it has reached the run's children.

        With a `position`, it is refused unless the run is still there.
        """

        def decide(unit: UnitOfWork) -> list[str]:
            _decide_at(position, command, unit)
            return unit.fold.running_children()

        async def reach(child: str) -> None:
            with suppress(NotFoundError, RefusedError):  # It has yet to start, or has just ended.
                await self.steer(child, command)

        await self.open(writing=True)
        await guard_steering(self, run, command)
        children = await self.committer.submit(run, decide, self.actor)
        await self.courier.delivered(run)
        # A child may have paused by itself, under a parent that has nothing to resume or relay.
        if isinstance(command, ResumeRun):
            await asyncio.gather(*map(reach, children))

    async def signal(
        self, run: str, name: str, payload: object, key: str | None, position: int | None = None
    ) -> None:
        """Give a run a signal. With a `position`, it is refused unless the run is still there."""
        _check_key(key)
        command = SignalRun(name=str(name), payload=self.admit(payload, "the payload"), key=key)
        await self.open(writing=True)
        await self.committer.submit(run, partial(_decide_at, position, command), self.actor)

    def admit(self, value: object, name: str) -> Json:
        """Return a user's value as JSON, or raise `InputError` naming it."""
        try:
            return as_json(value, self.max_payload)
        except InputError as error:
            raise InputError(f"{name} cannot be stored: {error}.") from None

    def admit_object(self, values: object, name: str) -> JsonObject:
        """Return a user's values as a JSON object, or raise `InputError` naming them."""
        admitted = self.admit(values, name)
        if not isinstance(admitted, dict):
            raise InputError(f'{name} must be an object such as {{"a": 1}}, not {quote(admitted)}.')
        return admitted


def _decide_at(position: int | None, command: Command, unit: UnitOfWork) -> None:
    if position is not None and unit.fold.position != position:
        raise MovedOnError(unit.fold.id, unit.fold.position, position)
    unit.decide(command)


def _check_key(key: object) -> None:
    if key is not None and not (
        isinstance(key, str) and 0 < len(key) <= _LONGEST_KEY and key.isprintable()
    ):
        raise InputError(
            f"a key is printable text of 1 to {_LONGEST_KEY:,} characters, not {quote(key)}."
        )


def new_run_id() -> str:
    """Return an id that no run has."""
    return secrets.token_hex(RUN_ID_LENGTH // 2)
