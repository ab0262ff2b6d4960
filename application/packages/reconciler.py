"""Keeps the packages that a worker has loaded in step with their folder."""

import re
import time
from contextlib import suppress
from dataclasses import dataclass

import anyio

from ...domain.errors import InputError
from ...domain.values import escape_surrogates
from ..commands.packages import PackageCommands
from ..logs import logger
from ..ports.packages import PackageCopy, PackageFolder
from ..queries.packages import PackageQueries
from ..retrying import retry_forever
from .loader import PackageLoader

_POLL_SECONDS = 0.5
_RETRY_SECONDS = 60.0
_SLOW_FAILURE_SECONDS = 20.0
_MAX_ERROR_LENGTH = 4000
_VERSION = re.compile(r"v?(?P<release>[0-9.]*)(?P<suffix>.*)", re.DOTALL)


@dataclass(eq=False)
class _Entry:
    """A folder or a zip, as it was last read."""

    fingerprint: object
    name: str
    """The name of its package, as far as that is known."""
    package: PackageCopy | None = None
    error: str | None = None
    has_served: bool = False
    """Whether this copy has been in service. It may still be finishing calls, so is not reused."""
    failed_slowly: bool = False
    """Whether it took long to fail. It would hold up the others, so only a change retries it."""


class PackageReconciler:
    """Of several versions of one package, the highest that loads is in service."""

    def __init__(
        self,
        folder: PackageFolder,
        worker: str,
        loader: PackageLoader,
        commands: PackageCommands,
        packages: PackageQueries,
    ) -> None:
        self._folder = folder
        self._worker = worker
        self._loader = loader
        self._commands = commands
        self._packages = packages
        self._entries: dict[str, _Entry] = {}
        self._reported: object = None
        self._tried_at = time.monotonic()

    async def load_all(self) -> None:
        """Load what is in the folder, and withdraw what has left it while no worker was running."""
        await self._reconcile(await self._folder.entries())
        if not self._loader.publishes:
            self._log_errors()
            return
        present = {entry.name for entry in self._entries.values()}
        for package in await self._packages.aggregates():
            is_gone = package.origin == self._folder.origin and package.id not in present
            if package.loaded and (is_gone or package.id in self._loader.loaded):
                await self._loader.withdraw(package.id, package.loaded)
        await self._report()

    async def watch(self) -> None:
        """Follow the folder until cancelled. It is left alone while it is still changing."""
        previous = None
        while True:
            await anyio.sleep(_POLL_SECONDS)
            with suppress(InputError):  # A folder that cannot be read is not an empty one.
                fingerprints = await self._folder.entries()
                is_stable = fingerprints == previous
                previous = fingerprints
                if is_stable:
                    await self._reconcile(fingerprints)
            await self._report()

    async def _reconcile(self, fingerprints: dict[str, object]) -> None:
        known = {path: entry.fingerprint for path, entry in self._entries.items()}
        if fingerprints == known and time.monotonic() - self._tried_at <= _RETRY_SECONDS:
            return
        self._entries = {path: await self._read(path, fingerprints[path]) for path in fingerprints}
        names = {entry.name for entry in self._entries.values()}
        for name in self._loader.loaded.keys() - names:
            self._loader.unload(name)
        # One package may need what another declares, so failures are tried again after a success.
        has_progressed = True
        while has_progressed:
            has_progressed = False
            for name in sorted(names):
                has_progressed |= await self._load_highest(name)
        self._tried_at = time.monotonic()

    async def _read(self, path: str, fingerprint: object) -> _Entry:
        known = self._entries.get(path)
        if known and known.fingerprint == fingerprint:
            return known
        try:
            package = await self._folder.copy(path)
        except InputError as error:
            name = known.name if known else escape_surrogates(path)
            return _Entry(fingerprint, name, error=str(error))
        return _Entry(fingerprint, package.name, package)

    async def _load_highest(self, name: str) -> bool:
        """Load the highest version that loads, and return whether that is a new one."""
        current = self._loader.loaded.get(name)
        candidates = [
            (path, entry, entry.package)
            for path, entry in self._entries.items()
            if entry.name == name and entry.package and not entry.failed_slowly
        ]
        candidates.sort(key=lambda candidate: _version_order(candidate[2].version), reverse=True)
        for path, entry, package in candidates:
            entry.error = None
            if current and not current.unloading and current.package.digest == package.digest:
                return False
            began = time.monotonic()
            try:
                fresh_copy = await self._folder.copy(path) if entry.has_served else package
                await self._loader.load(fresh_copy)
            except InputError as error:
                entry.error = f"version {package.version}: {error}"
                entry.failed_slowly = time.monotonic() - began > _SLOW_FAILURE_SECONDS
            else:
                entry.has_served = True
                return True
        return False

    def _log_errors(self) -> None:
        for entry in self._entries.values():
            if entry.error:
                logger().error("a package was not loaded", package=entry.name, error=entry.error)

    async def _report(self) -> None:
        """Record in the namespace how the packages stand, if that has changed."""
        versions = {name: loaded.version for name, loaded in self._loader.loaded.items()}
        errors = {
            entry.name: escape_surrogates(entry.error[:_MAX_ERROR_LENGTH])
            for entry in self._entries.values()
            if entry.error
        }
        if self._reported == (versions, errors):
            return
        self._reported = (versions, errors)
        self._log_errors()
        origin = self._folder.origin
        await retry_forever(self._commands.report_folder, origin, versions, errors, self._worker)


def _version_order(version: str) -> tuple[list[int], bool, list[int]]:
    """Rank a version by its leading numbers. A suffix, as in 1.0-rc1, makes it earlier."""
    parts = _VERSION.fullmatch(version)
    assert parts  # The pattern matches any text.
    return _numbers_in(parts["release"]), not parts["suffix"], _numbers_in(parts["suffix"])


def _numbers_in(text: str) -> list[int]:
    return [int(digits) for digits in re.findall("[0-9]+", text)]
