"""The ways to start a job."""

import asyncio
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from datetime import datetime
from functools import partial
from typing import Any, Generic, cast

from ...application.commands.start_options import StartOptions, WrappedStart
from ...application.durable.execution import current_execution
from ...application.queries.run_ref import RunRef
from ...domain.batching import batched
from ...domain.errors import DefinitionError, InputError
from ...domain.times import DurationLike
from ...domain.values import JsonObject
from ...domain.wording import quote
from ..api.async_client import Tagging
from ..api.async_run import AsyncRun
from ..api.connection import Connection
from ..api.forwarding import forwarding_connection
from ..api.portal import Portal
from ..api.sync_run import Run
from ..workflows.assembly import assemble
from ..workflows.spec import WorkflowSpec
from ..workflows.workflow import P, R_co
from .default_client import default_portal
from .spec import JobSpec

_BATCH_SIZE = 500

_Starts = Sequence[tuple[JsonObject, StartOptions]]


class JobStarter(Generic[P, R_co]):
    """A job with the options for its starts. `Job.options` returns one."""

    def __init__(self, job: JobSpec, given: Mapping[str, Any]) -> None:
        self._job = job
        self._given = given
        self._options = StartOptions.checked(**given)

    def options(
        self,
        *,
        key: str | None = None,
        tags: Tagging = None,
        priority: int | None = None,
        delay: DurationLike | None = None,
        at: datetime | str | None = None,
    ) -> "JobStarter[P, R_co]":
        """Return what starts this job with these options, which are those of `Client.start`."""
        given = {"key": key, "tags": tags, "priority": priority, "delay": delay, "at": at}
        changes = {name: value for name, value in given.items() if value is not None}
        return JobStarter(self._job, {**self._given, **changes})

    def start(self, /, *args: P.args, **kwargs: P.kwargs) -> Run[R_co]:
        """Store a run with these arguments, for a worker to take up."""
        portal = default_portal()
        return self._start(portal, self._input_of(portal, args, kwargs))

    async def start_async(self, /, *args: P.args, **kwargs: P.kwargs) -> AsyncRun[R_co]:
        """Do the same without blocking the event loop."""
        portal = default_portal()
        values = self._input_of(portal, args, kwargs)
        with WrappedStart(self._job.workflow.name, values, self._options) as start:
            store = partial(_store, self._job.workflow, values, start.options)
            run = await portal.call_async(store, is_brief=True)
            start.note_run(run.id)
        return self._async_handle(portal, run)

    def start_many(self, inputs: Iterable[Mapping[str, Any]]) -> list[Run[R_co]]:
        """Start a run for each mapping of arguments, many to a commit, and return them in order.

        If any is not valid, none is started.
        """
        portal = default_portal()
        handles = []
        for batch in self._batches(portal, inputs):
            with self._wrapped(batch) as (starts, runs):
                runs += portal.call(partial(_store_all, self._job.workflow, starts))
            handles += [Run(portal, run, self._job.parameters.read_result) for run in runs]
        return handles

    async def start_many_async(self, inputs: Iterable[Mapping[str, Any]]) -> list[AsyncRun[R_co]]:
        """Do the same without blocking the event loop."""
        portal = default_portal()
        handles = []
        for batch in self._batches(portal, inputs):
            with self._wrapped(batch) as (starts, runs):
                runs += await portal.call_async(partial(_store_all, self._job.workflow, starts))
            handles += [self._async_handle(portal, run) for run in runs]
        return handles

    def start_on_commit(self, /, *args: P.args, **kwargs: P.kwargs) -> None:
        """Start a run once Django's transaction has committed, and none if it rolls back."""
        try:
            from django.db import transaction
        except ImportError:
            raise InputError(
                'start_on_commit needs Django: pip install "wakeline[django]"'
            ) from None
        portal = default_portal()
        values = deepcopy(self._input_of(portal, args, kwargs))
        transaction.on_commit(lambda: self._start(portal, values))

    def _input_of(
        self, portal: Portal, args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> JsonObject:
        if current_execution.get() and not self._options.key:
            raise InputError(
                f'each replay of this durable function would start "{self._job.workflow.name}" '
                "again. Use ctx.start, or start it in a step."
            )
        assemble(self._job.workflow)  # It raises for a job that is not valid.
        return self._job.parameters.input_of(args, kwargs, portal.settings.max_payload)

    def _batches(self, portal: Portal, inputs: Iterable[object]) -> list[list[JsonObject]]:
        if self._options.key:
            raise InputError("a key names one run, so start_many takes none. Use start for each.")
        checked = []
        for index, arguments in enumerate(inputs):
            try:
                if not isinstance(arguments, Mapping):
                    raise InputError(f"expected the arguments by name, not {quote(arguments)}.")
                checked.append(self._input_of(portal, (), arguments))
            except DefinitionError:
                raise
            except InputError as error:
                raise InputError(f"input {index}: {error}") from None
        return batched(checked, _BATCH_SIZE)

    def _start(self, portal: Portal, values: JsonObject) -> Run[R_co]:
        with WrappedStart(self._job.workflow.name, values, self._options) as start:
            store = partial(_store, self._job.workflow, values, start.options)
            run = portal.call(store, is_brief=True)
            start.note_run(run.id)
        return Run(portal, run, self._job.parameters.read_result)

    def _async_handle(self, portal: Portal, run: RunRef) -> AsyncRun[R_co]:
        return AsyncRun(forwarding_connection(portal), run, self._job.parameters.read_result)

    @contextmanager
    def _wrapped(self, inputs: Sequence[JsonObject]) -> Iterator[tuple[_Starts, list[RunRef]]]:
        """Enter the middleware for each start. The block fills in the list of their runs."""
        name = self._job.workflow.name
        with ExitStack() as stack:
            wrapped = [
                stack.enter_context(WrappedStart(name, one, self._options)) for one in inputs
            ]
            runs: list[RunRef] = []
            yield [(one, start.options) for one, start in zip(inputs, wrapped, strict=True)], runs
            for start, run in zip(wrapped, runs, strict=True):
                start.note_run(run.id)


async def _store(
    job: WorkflowSpec, input: JsonObject, options: StartOptions, connection: Connection
) -> RunRef:
    plan = await connection.driver.serve_job(job) if connection.driver else assemble(job).plan
    started = await connection.services.commands.starts.start_unwrapped(
        plan, input, connection.settings.actor, options, fits_schema=True
    )
    return started.run


async def _store_all(job: WorkflowSpec, starts: _Starts, connection: Connection) -> list[RunRef]:
    definition = assemble(job).plan.definition
    order_matters = definition.concurrency or definition.debounce
    if order_matters or connection.driver:  # A driver takes the job on with its first start.
        return [await _store(job, *start, connection) for start in starts]
    # No start is left under way when the first error is raised.
    outcomes = await asyncio.gather(
        *(_store(job, *start, connection) for start in starts), return_exceptions=True
    )
    for outcome in outcomes:
        if isinstance(outcome, BaseException):
            raise outcome
    return cast("list[RunRef]", outcomes)
