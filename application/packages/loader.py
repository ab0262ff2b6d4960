"""Puts one package in service, or takes it out. Nothing is changed until every check has passed."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial

from ...domain.errors import InputError, NotFoundError
from ...domain.ids import derive_id
from ...domain.statuses import RUN_ENDED, RunStatus
from ..background import BackgroundTasks
from ..code.registry import CodeBundle, CodeRegistry, check, used_by
from ..engine import Engine
from ..retrying import retry_forever
from ..sources.building import OwnSources
from .ports import PackageCopy
from .records import Version

_PAUSE = 0.5
# Until every worker has seen an upgrade, another may still register the old definition.
_HANDOVER = timedelta(seconds=5)
_UNENDED = [status for status in RunStatus if status not in RUN_ENDED]
Contents = Mapping[str, Sequence[str]]


@dataclass(eq=False)
class Loaded:
    """A package whose process serves this worker. `bundle` shrinks as it is unloaded."""

    package: PackageCopy
    bundle: CodeBundle
    version: Version
    unloading: "asyncio.Task[None] | None" = None


class Loader:
    """Holds the packages of one worker."""

    def __init__(
        self,
        engine: Engine,
        library: CodeRegistry,
        patience: float,
        is_quiet: Callable[[str], Awaitable[bool]],
    ) -> None:
        self._engine, self._library, self._patience = engine, library, patience
        self._is_quiet = is_quiet
        self.loaded: dict[str, Loaded] = {}
        self._retiring: dict[PackageCopy, CodeBundle] = {}
        """Workflows that are kept only for the runs which have begun."""
        self._background = BackgroundTasks()
        self._open: set[PackageCopy] = set()
        self._waiting: CodeBundle | None = library.own
        """The worker's own files, while what they use may be in a package still to come."""
        self.publishes = True
        """Whether the namespace is told. A worker for one run keeps its packages to itself."""

    async def load(self, package: PackageCopy) -> None:
        """Put a version in service in place of any other, or raise `InputError`."""
        name = package.name
        self._open.add(package)
        try:
            await self._check_sources(package)
            bundle = await package.start(self._patience)
            check([*self._others(name), bundle], self._waiting)
            await self._check_starts(package, bundle)
        except BaseException:
            self._open.discard(package)
            await package.stop()
            raise
        declared = {"sources": package.sources, **vars(bundle)}
        contents = {
            kind: [*declared[kind]] for kind in ("sources", "reactors", "graphs", "workflows")
        }
        old = self.loaded.get(name)
        self.loaded[name] = Loaded(
            package, bundle, Version(package.version, package.digest, contents)
        )
        if old:
            self._retiring.setdefault(old.package, old.bundle)
            if old.unloading:
                old.unloading.cancel()
        self._arrange()
        if self.publishes:
            await retry_forever(partial(self._publish, package, bundle))
        if old:
            await retry_forever(partial(self.withdraw, name, old.version.contents))
            self._background.start(self._retire(old.package, self._engine.store.now(0) + _HANDOVER))

    def check_own(self) -> None:
        """Raise `InputError` unless all that the worker's own files use is loaded."""
        self._waiting = None
        check(self._others(""))

    def unload(self, name: str) -> None:
        """Begin to take a package out of service."""
        loaded = self.loaded[name]
        loaded.unloading = loaded.unloading or self._background.start(self._unload(name, loaded))

    async def withdraw(self, name: str, contents: Contents) -> None:
        """Take from the namespace what a version declared, and nothing here does any more."""
        if name not in self.loaded:
            await self._engine.sources.publish(OwnSources({}, _origin(name)))
        await self._remove_reactors(set(contents["reactors"]) - self._library.reactors.keys())
        for workflow in set(contents["workflows"]) - {plan.name for plan in self._library.plans}:
            await self._engine.store.catalog.unregister(workflow)

    async def close(self) -> None:
        """End every process. The namespace keeps all that is loaded."""
        await self._background.stop()
        await asyncio.gather(*(package.stop() for package in self._open))

    def _others(self, name: str) -> list[CodeBundle]:
        others = (one.bundle for other, one in self.loaded.items() if other != name)
        return [self._library.own, *others]

    def _arrange(self) -> None:
        current = [self._library.own, *(one.bundle for one in self.loaded.values())]
        self._library.arrange(current, list(self._retiring.values()))

    async def _check_sources(self, package: PackageCopy) -> None:
        for name, definition in package.sources.items():
            self._engine.admit(definition.model_dump(), f'the source "{name}"')
        taken = await retry_forever(self._engine.sources.all) if package.sources else []
        for source in taken:
            if (
                source.exists
                and source.id in package.sources
                and source.origin != _origin(package.name)
            ):
                raise InputError(
                    f'the source "{source.id}" exists outside this package. Rename one.'
                )

    async def _check_starts(self, package: PackageCopy, bundle: CodeBundle) -> None:
        started = [source.workflow for source in package.sources.values()]
        started += (name for one in bundle.graphs.values() for name in one.facts.starts.values())
        old = self.loaded.get(package.name)
        for name in started:
            if name not in bundle.workflows and old and name in old.bundle.workflows:
                raise InputError(f'it starts the workflow "{name}", which it no longer has.')
            if self.publishes and name not in (*bundle.workflows, *self._library.workflows):
                await retry_forever(partial(self._engine.registered, name))

    async def _publish(self, package: PackageCopy, bundle: CodeBundle) -> None:
        # Sources come last here, so that none finds work before its workflow has a name.
        await self._engine.publish(bundle)
        await self._engine.sources.publish(OwnSources(package.sources, _origin(package.name)))

    async def _unload(self, name: str, loaded: Loaded) -> None:
        """Close what brings work in, let the work finish, and then drop what nobody else uses."""
        engine, bundle = self._engine, loaded.bundle
        await retry_forever(partial(engine.sources.publish, OwnSources({}, _origin(name))))
        await self._drain_reactors(bundle.reactors.keys() - used_by(self._others(name))[1])
        while any(
            work.workflow in bundle.workflows
            for source in await retry_forever(engine.sources.all)
            for work in source.waiting.values()
            if source.origin == _origin(name)
        ):
            await asyncio.sleep(_PAUSE)
        self._retiring[loaded.package], loaded.bundle = bundle, replace(bundle, workflows={})
        self._arrange()
        await retry_forever(partial(self.withdraw, name, loaded.version.contents))
        await self._until_no_run(bundle.workflows, None)
        del self._retiring[loaded.package]
        while loaded.bundle.graphs or loaded.bundle.reactors:
            graphs, reactors = used_by(self._others(name))
            await self._drain_reactors(loaded.bundle.reactors.keys() - reactors)
            loaded.bundle = replace(
                loaded.bundle,
                graphs={key: one for key, one in bundle.graphs.items() if key in graphs},
                reactors={key: one for key, one in bundle.reactors.items() if key in reactors},
            )
            self._arrange()
            await asyncio.sleep(_PAUSE)
        del self.loaded[name]
        self._arrange()
        await loaded.package.retire()
        self._open.discard(loaded.package)

    async def _retire(self, package: PackageCopy, since: datetime) -> None:
        await self._until_no_run(self._retiring[package].workflows, since)
        del self._retiring[package]
        self._arrange()
        await package.retire()
        self._open.discard(package)

    async def _until_no_run(self, workflows: Iterable[str], before: datetime | None) -> None:
        """Wait for two quiet looks, since a start may have read a name just before it went."""
        quiet = 0
        while quiet < 2 or (before and self._engine.store.now(0) < before):
            await asyncio.sleep(_PAUSE)
            looks = (partial(self._has_run, name, before) for name in workflows)
            quiet = 0 if any([await retry_forever(look) for look in looks]) else quiet + 1

    async def _has_run(self, workflow: str, before: datetime | None) -> bool:
        for status in _UNENDED:
            async for _ in self._engine.reader.newest(workflow, status, 1, before):
                return True
        return False

    async def _drain_reactors(self, names: Iterable[str]) -> None:
        await retry_forever(partial(self._remove_reactors, names))
        for name in names:
            while not await self._is_quiet(name):
                await asyncio.sleep(_PAUSE)

    async def _remove_reactors(self, names: Iterable[str]) -> None:
        for name in names:
            with suppress(NotFoundError):
                await self._engine.reactors.steer(name, "remove")


def _origin(name: str) -> str:
    return derive_id("package", name)
