"""Puts a package in service, or takes it out. Nothing changes until every check has passed."""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Iterable
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import anyio

from ...domain.errors import InputError
from ...domain.packages.package import PackageVersion
from ...domain.statuses import RUN_UNFINISHED
from ..background import BackgroundTasks
from ..code.registry import CodeBundle, CodeRegistry, check_bundles, log_warnings, referenced_names
from ..concurrency import map_concurrently
from ..ports.packages import PackageCopy
from ..queries.search import RunSearch
from ..retrying import retry_forever
from ..session import StoreSession
from .publisher import PackagePublisher

_POLL_SECONDS = 0.5
# Until every worker has seen an upgrade, another may still register the old definition.
_UPGRADE_OVERLAP = timedelta(seconds=5)


@dataclass(eq=False)
class LoadedPackage:
    """A package whose process serves this worker. `bundle` shrinks as it is unloaded."""

    package: PackageCopy
    bundle: CodeBundle
    version: PackageVersion
    unloading: "asyncio.Task[None] | None" = None


class PackageLoader:
    """Holds the packages of one worker."""

    def __init__(
        self,
        code: CodeRegistry,
        silence_limit: float,
        session: StoreSession,
        publisher: PackagePublisher,
        search: RunSearch,
        is_reactor_idle: Callable[[str], Awaitable[bool]],
    ) -> None:
        self._code = code
        self._silence_limit = silence_limit
        self._session = session
        self._publisher = publisher
        self._search = search
        self._is_reactor_idle = is_reactor_idle
        self.loaded: dict[str, LoadedPackage] = {}
        self.publishes = True
        """Whether the namespace is told. A worker for one run keeps its packages to itself."""
        self._retiring: dict[PackageCopy, CodeBundle] = {}
        """Old versions, whose workflows are kept only for the runs that have begun."""
        self._running: set[PackageCopy] = set()
        """Every copy that may have a process."""
        self._incomplete: CodeBundle | None = code.own
        """The worker's own files, while what they use may be in a package still to be loaded."""
        self._background = BackgroundTasks()

    async def load(self, package: PackageCopy) -> None:
        """Put a version in service in place of any other, or raise `InputError`."""
        bundle = await self._start_and_check(package)
        contents = {
            "sources": list(package.sources),
            "reactors": list(bundle.reactors),
            "graphs": list(bundle.graphs),
            "workflows": list(bundle.workflows),
        }
        version = PackageVersion(package.version, package.digest, contents)
        old = self.loaded.get(package.name)
        self.loaded[package.name] = LoadedPackage(package, bundle, version)
        if old:
            self._retiring.setdefault(old.package, old.bundle)
            if old.unloading:
                old.unloading.cancel()
        self._update_registry()
        log_warnings(bundle)
        if self.publishes:
            await self._publisher.publish(package, bundle)
        if old:
            await self.withdraw(package.name, old.version)
            overlap_ends = self._session.now() + _UPGRADE_OVERLAP
            self._background.start(self._retire(old.package, overlap_ends))

    def require_complete(self) -> None:
        """Raise `InputError` unless all that the worker's own files use is loaded."""
        self._incomplete = None
        check_bundles(self._bundles())

    def unload(self, name: str) -> None:
        """Begin to take a package out of service."""
        loaded = self.loaded[name]
        if loaded.unloading is None:
            loaded.unloading = self._background.start(self._unload(name, loaded))

    async def withdraw(self, name: str, version: PackageVersion) -> None:
        """Take from the namespace what a version declared, and nothing here declares any more."""
        if name not in self.loaded:
            await self._publisher.delete_sources(name)
        reactors = set(version.contents["reactors"]) - self._code.reactors.keys()
        await self._publisher.remove_reactors(reactors)
        workflows = set(version.contents["workflows"]) - {plan.name for plan in self._code.plans}
        await self._publisher.unregister(workflows)

    async def close(self) -> None:
        """End every process. The namespace keeps all that is loaded."""
        await self._background.stop()
        await map_concurrently(lambda package: package.stop(), self._running)

    def _bundles(self, without: str = "") -> list[CodeBundle]:
        """Return the worker's own bundle and those of its packages, but for one."""
        others = (loaded.bundle for name, loaded in self.loaded.items() if name != without)
        return [self._code.own, *others]

    def _update_registry(self) -> None:
        self._code.set_bundles(self._bundles(), list(self._retiring.values()))

    async def _start_and_check(self, package: PackageCopy) -> CodeBundle:
        self._running.add(package)
        try:
            await self._publisher.check_sources(package)
            bundle = await package.start(self._silence_limit)
            check_bundles([*self._bundles(without=package.name), bundle], self._incomplete)
            await self._check_started_workflows(package, bundle)
        except BaseException:
            self._running.discard(package)
            with anyio.CancelScope(shield=True):
                await package.stop()
            raise
        return bundle

    async def _check_started_workflows(self, package: PackageCopy, bundle: CodeBundle) -> None:
        """Raise unless each workflow that the package's sources and graphs start exists."""
        started = [source.workflow for source in package.sources.values()]
        for graph in bundle.graphs.values():
            started += graph.info.starts.values()
        old = self.loaded.get(package.name)
        for name in started:
            if name in bundle.workflows:
                continue
            if old and name in old.bundle.workflows:
                raise InputError(f'it starts the workflow "{name}", which it no longer has.')
            if self.publishes and name not in self._code.workflows:
                await self._publisher.require_registered(name)

    async def _unload(self, name: str, loaded: LoadedPackage) -> None:
        """Close what brings work in, let the work finish, and then drop what nobody else uses."""
        bundle = loaded.bundle
        await self._publisher.delete_sources(name)
        _, bound_reactors = referenced_names(self._bundles(without=name))
        await self._drain_reactors(bundle.reactors.keys() - bound_reactors)
        while await self._publisher.has_waiting_work(name, bundle.workflows):
            await anyio.sleep(_POLL_SECONDS)

        self._retiring[loaded.package] = bundle
        loaded.bundle = replace(bundle, workflows={})
        self._update_registry()
        await self.withdraw(name, loaded.version)
        await self._wait_for_runs(bundle.workflows, created_before=None)
        del self._retiring[loaded.package]

        await self._wait_until_unused(name, loaded)
        del self.loaded[name]
        await self._end(loaded.package)

    async def _wait_until_unused(self, name: str, loaded: LoadedPackage) -> None:
        """Drop a package's graphs and reactors, each once no other code uses it."""
        bundle = loaded.bundle
        while loaded.bundle.graphs or loaded.bundle.reactors:
            graphs, reactors = referenced_names(self._bundles(without=name))
            await self._drain_reactors(loaded.bundle.reactors.keys() - reactors)
            loaded.bundle = replace(
                bundle,
                graphs={key: code for key, code in bundle.graphs.items() if key in graphs},
                reactors={key: code for key, code in bundle.reactors.items() if key in reactors},
            )
            self._update_registry()
            await anyio.sleep(_POLL_SECONDS)

    async def _retire(self, package: PackageCopy, overlap_ends: datetime) -> None:
        """End a replaced version, once the runs that may need its code have ended."""
        await self._wait_for_runs(self._retiring[package].workflows, overlap_ends)
        del self._retiring[package]
        await self._end(package)

    async def _end(self, package: PackageCopy) -> None:
        self._update_registry()
        await package.retire()
        self._running.discard(package)

    async def _wait_for_runs(
        self, workflows: Iterable[str], created_before: datetime | None
    ) -> None:
        """Wait for two checks in a row that find none, since a start may have been under way."""
        clear_checks = 0
        while clear_checks < 2 or (created_before and self._session.now() < created_before):
            await anyio.sleep(_POLL_SECONDS)
            if await retry_forever(self._has_unfinished_run, workflows, created_before):
                clear_checks = 0
            else:
                clear_checks += 1

    async def _has_unfinished_run(
        self, workflows: Iterable[str], created_before: datetime | None
    ) -> bool:
        for workflow in workflows:
            for status in RUN_UNFINISHED:
                async for _ in self._search.newest(workflow, status, 1, created_before):
                    return True
        return False

    async def _drain_reactors(self, names: Collection[str]) -> None:
        await self._publisher.remove_reactors(names)
        for name in names:
            while not await self._is_reactor_idle(name):
                await anyio.sleep(_POLL_SECONDS)
