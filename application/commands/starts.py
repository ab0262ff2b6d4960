"""The commands that create runs: start and fork."""

import secrets
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from ...domain.definitions.input_schema import check_input
from ...domain.definitions.plan import Plan
from ...domain.errors import ArchivedError, InputError, KeyTakenError, StoreError
from ...domain.ids import RUN_ID_LENGTH, derive_id, keyed_run_id
from ...domain.retention import Marker, input_digest
from ...domain.runs import forks
from ...domain.runs.commands import CreateRun
from ...projections.history import Moment
from ..history.key_generations import KeyGenerations
from ..history.successors import Successors
from ..payloads import PayloadValidator
from ..plans import PlanCache
from ..ports.catalog import Catalog
from ..ports.maintenance import ArchivedRun, Tombstone
from ..queries.run_ref import RunRef
from ..queries.runs import RunQueries
from ..queries.search import RunSearch
from ..session import StoreSession
from ..tracing import TraceContext, start_span
from .creation import RunCreation, Started
from .guards import RunGuards
from .positions import require_position
from .start_options import StartOptions, WrappedStart

_NO_OPTIONS = StartOptions()


class StartCommands:
    """Creates runs, for workers to take up. A `workflow` is a plan or a registered name."""

    def __init__(
        self,
        session: StoreSession,
        catalog: Catalog,
        creation: RunCreation,
        plans: PlanCache,
        payloads: PayloadValidator,
        guards: RunGuards,
        search: RunSearch,
        runs: RunQueries,
        key_generations: KeyGenerations,
        successors: Successors,
    ) -> None:
        self._successors = successors
        self._session = session
        self._catalog = catalog
        self._creation = creation
        self._plans = plans
        self._payloads = payloads
        self._guards = guards
        self._search = search
        self._runs = runs
        self._key_generations = key_generations
        self._registered_names: set[str] = set()

    async def start(
        self,
        workflow: Plan | str,
        input: object,
        actor: str,
        options: StartOptions = _NO_OPTIONS,
        *,
        caller_trace: TraceContext | None = None,
    ) -> Started:
        """Start a run. A repeat with the same key gives the same run, if its input is equal."""
        with WrappedStart(workflow, input, options) as start:
            started = await self.start_unwrapped(
                workflow, input, actor, start.options, caller_trace=caller_trace
            )
            start.note_run(started.run.id)
        return started

    async def start_unwrapped(
        self,
        workflow: Plan | str,
        input: object,
        actor: str,
        options: StartOptions,
        *,
        caller_trace: TraceContext | None = None,
        fits_schema: bool = False,
    ) -> Started:
        """Do the same for a caller that runs the middleware itself, in its own thread.

        `fits_schema` says that the caller has validated the input, as a job does.
        """
        values = self._payloads.mapping({} if input is None else input, "the input")
        plan = await self._plans.resolve(workflow)
        debounces = plan.definition.debounce is not None
        if debounces:
            _require_options_suit_debounce(plan, options)
        if not fits_schema:
            check_input(plan.name, plan.definition.input, values)
        key = options.key
        run = keyed_run_id(plan.name, key) if key else new_run_id()
        await self._session.open(writing=True)
        try:
            with start_span(plan.name, run, caller_trace) as trace:
                command = CreateRun(
                    plan=plan,
                    input=values,
                    key=key,
                    tags=options.tags,
                    headers=options.headers,
                    priority=options.priority,
                    not_before=self._not_before(run, options),
                    debounces=debounces,
                    trace=trace.traceparent,
                    cause=trace.as_cause(),
                )
                started = await self._create_checked(run, command, actor)
        except ArchivedError:
            started = Started(RunRef(run), is_new=False)
            sealed = self._payloads.seal_fields(plan.definition.input, values)
            tombstone = await self._search.tombstone(run)
            if _had_other_input(tombstone, self._payloads.fingerprints(sealed)):
                raise KeyTakenError(key or "", run) from None
        if plan.is_durable_job and not started.is_new:  # The key may have passed to a successor.
            started = Started(RunRef(await self._successors.latest(started.run.id)), is_new=False)
        if plan is workflow and plan.name not in self._registered_names:
            self._registered_names.add(plan.name)
            with suppress(StoreError):  # The run is stored, and its worker registers the name too.
                await self._catalog.register(plan, replace=False)
        return started

    async def fork(
        self,
        origin: RunRef,
        actor: str,
        *,
        at: Moment = None,
        from_task: str | None = None,
        values: Mapping[str, Any] | None = None,
        workflow: Plan | str | None = None,
        expected_position: int | None = None,
    ) -> RunRef:
        """Start a new run from a moment of another, without `from_task` and all below it."""
        changes = self._payloads.mapping(values or {}, "what is set")
        history = await self._runs.history(origin)
        require_position(origin.id, len(history.events), expected_position)
        plan = None if workflow is None else await self._plans.resolve(workflow)
        state = history.until(at).state
        run = new_run_id()
        await self.create(run, forks.fork(state, from_task, changes, plan), actor)
        return RunRef(run)

    async def create(self, run: str, command: CreateRun, actor: str) -> bool:
        """Check and store a run's first events unless it exists, and return whether it is new."""
        if not command.origin:  # A fork's input was checked when its origin started.
            check_input(command.plan.name, command.plan.definition.input, command.input)
        await self._session.open(writing=True)
        return (await self._create_checked(run, command, actor)).is_new

    def with_sealed_input(self, command: CreateRun) -> CreateRun:
        """Return a command as it is stored: with the secret fields of its input sealed."""
        schema = command.plan.definition.input
        if schema is None or not self._payloads.can_seal:
            return command
        changes = [self._payloads.seal_fields(schema, values) for values in command.changes or ()]
        values = self._payloads.seal_fields(schema, command.input)
        return command.model_copy(update={"input": values, "changes": changes or None})

    async def _create_checked(self, run: str, command: CreateRun, actor: str) -> Started:
        await self._guards.check_creation(run, command, actor)
        command = self.with_sealed_input(command)
        if command.key and (generation := await self._key_generations.current()):
            command = command.model_copy(update={"key_seed": derive_id(run, generation)})
        self._plans.remember(command.plan)
        return await self._creation.store(run, command, actor)

    def _not_before(self, run: str, options: StartOptions) -> str | None:
        if options.delay is None and options.at is None:
            return None
        return options.not_before(self._session.now(self._session.partition_of(run)))


def _require_options_suit_debounce(plan: Plan, options: StartOptions) -> None:
    if options.key:
        raise InputError(
            f'"{plan.name}" has "debounce", so several starts share a run, and no key can name it. '
            'Leave the key out, and tell runs apart with "per".'
        )
    if options.delay or options.at:
        raise InputError(
            f'"{plan.name}" has "debounce", which says when its run begins. Leave the delay out.'
        )


def _had_other_input(tombstone: Tombstone | None, fingerprints: set[str]) -> bool:
    """Return whether a run that has left Redis is known to have had none of these inputs."""
    if isinstance(tombstone, Marker):
        fingerprints = set(map(input_digest, fingerprints))
    if isinstance(tombstone, Marker | ArchivedRun) and tombstone.input:
        return tombstone.input not in fingerprints
    return False


def new_run_id() -> str:
    """Return the id for a run that nothing else identifies."""
    return secrets.token_hex(RUN_ID_LENGTH // 2)
