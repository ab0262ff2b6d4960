"""Tells the namespace what a package declares, and takes that back."""

from collections.abc import Awaitable, Callable, Collection, Iterable
from contextlib import suppress

from ...domain.errors import InputError, NotFoundError
from ...domain.ids import derive_id
from ..code.registry import CodeBundle
from ..commands.reactors import ReactorCommands
from ..commands.sources import SourceCommands
from ..commands.workflows import WorkflowCommands
from ..payloads import PayloadValidator
from ..plans import PlanCache
from ..ports.packages import PackageCopy
from ..queries.sources import SourceQueries
from ..retrying import retry_forever
from ..sources.factory import OwnSources


class PackagePublisher:
    """Every call waits through any outage of the store."""

    def __init__(
        self,
        worker: str,
        plans: PlanCache,
        payloads: PayloadValidator,
        workflows: WorkflowCommands,
        register_workflows: Callable[[], Awaitable[None]],
        reactors: ReactorCommands,
        source_commands: SourceCommands,
        sources: SourceQueries,
    ) -> None:
        self._worker = worker
        self._plans = plans
        self._payloads = payloads
        self._workflows = workflows
        self._register_workflows = register_workflows
        self._reactors = reactors
        self._source_commands = source_commands
        self._sources = sources

    async def check_sources(self, package: PackageCopy) -> None:
        """Raise `InputError` if a package's source is too large, or its name is taken."""
        if not package.sources:
            return
        for name, definition in package.sources.items():
            self._payloads.value(definition.model_dump(), f'the source "{name}"')
        for source in await retry_forever(self._sources.aggregates):
            is_taken = source.exists and source.origin != _origin_of(package.name)
            if is_taken and source.id in package.sources:
                raise InputError(
                    f'the source "{source.id}" exists outside this package. Rename one.'
                )

    async def require_registered(self, workflow: str) -> None:
        """Raise `NotFoundError` unless a workflow is registered."""
        await retry_forever(self._plans.named, workflow)

    async def publish(self, package: PackageCopy, bundle: CodeBundle) -> None:
        """Register a package's workflows, and define its reactors and sources."""
        await retry_forever(self._register_workflows)
        for name, reactor in bundle.reactors.items():
            await retry_forever(self._reactors.define, name, reactor.definition, self._worker)
        # Sources come last, so that none finds work before its workflow is registered.
        sources = OwnSources(package.sources, _origin_of(package.name))
        await retry_forever(self._source_commands.publish, sources, self._worker)

    async def delete_sources(self, package: str) -> None:
        """Delete all sources of a package."""
        none = OwnSources({}, _origin_of(package))
        await retry_forever(self._source_commands.publish, none, self._worker)

    async def has_waiting_work(self, package: str, workflows: Collection[str]) -> bool:
        """Return whether a package's sources still owe runs of these workflows."""
        return any(
            work.workflow in workflows
            for source in await retry_forever(self._sources.aggregates)
            if source.origin == _origin_of(package)
            for work in source.waiting.values()
        )

    async def remove_reactors(self, names: Iterable[str]) -> None:
        """Let reactors take no more values."""
        for name in names:
            with suppress(NotFoundError):
                await retry_forever(
                    lambda name: self._reactors.steer(name, "remove", self._worker), name
                )

    async def unregister(self, workflows: Iterable[str]) -> None:
        """Let workflows no longer be started by name."""
        for name in workflows:
            await retry_forever(self._source_commands.delete_schedule, name, self._worker)
            await retry_forever(self._workflows.unregister, name)


def _origin_of(package: str) -> str:
    return derive_id("package", package)
