"""Keeps the packages that a worker has loaded in line with their folder."""

import asyncio
import re
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from ...domain.errors import InputError
from ...domain.values import escape_surrogates
from ..engine import Engine
from ..logs import logger
from ..retrying import retry_forever
from . import records
from .loader import Loader
from .ports import PackageCopy, PackageFolder

_INTERVAL = 0.5
_RETRY_INTERVAL, _SLOW = 60.0, 20.0


@dataclass(eq=False)
class _Entry:
    """A folder or a zip, as it was last read."""

    mark: object
    name: str
    """That of its package, as far as that is known."""
    package: PackageCopy | None = None
    error: str | None = None
    is_spent: bool = False
    """Whether its copy has been in service. That one may still be finishing its calls."""
    is_slow: bool = False
    """Whether it took long to fail. It would hold up the others, so only a change retries it."""


class Reconciler:
    """Of several versions of one package, the highest that loads is in service."""

    def __init__(self, engine: Engine, folder: PackageFolder, loader: Loader) -> None:
        self._engine, self._folder, self._loader = engine, folder, loader
        self._entries: dict[str, _Entry] = {}
        self._told: object = None
        self._tried_at = time.monotonic()

    async def begin(self) -> None:
        """Load what is there, and withdraw what has left while no worker was running."""
        await self._reconcile(await self._folder.entries())
        if not self._loader.publishes:
            self._complain()
            return
        present = {entry.name for entry in self._entries.values()}
        for package in await records.recorded(self._engine):
            is_gone = package.origin == self._folder.origin and package.id not in present
            if package.loaded and (is_gone or package.id in self._loader.loaded):
                await self._loader.withdraw(package.id, package.loaded.contents)
        await self._tell()

    async def keep(self) -> None:
        """Follow the folder until cancelled. It is left alone while it is still changing."""
        earlier = None
        while True:
            await asyncio.sleep(_INTERVAL)
            with suppress(InputError):  # A folder that cannot be read is no empty one.
                if earlier == (earlier := await self._folder.entries()):
                    await self._reconcile(earlier)
            await self._tell()

    async def _reconcile(self, marks: dict[str, object]) -> None:
        known, loaded = self._entries, self._loader.loaded
        is_time = time.monotonic() - self._tried_at > _RETRY_INTERVAL
        if marks == {path: entry.mark for path, entry in known.items()} and not is_time:
            return
        self._entries = {path: await self._read(path, mark) for path, mark in marks.items()}
        for name in loaded.keys() - {entry.name for entry in self._entries.values()}:
            self._loader.unload(name)
        # One package may need what another declares, so failures are tried again after a success.
        names = sorted({entry.name for entry in self._entries.values()})
        while any([await self._load_best(name) for name in names]):
            pass
        self._tried_at = time.monotonic()

    async def _read(self, path: str, mark: object) -> _Entry:
        known = self._entries.get(path)
        if known and known.mark == mark:
            return known
        try:
            package = await self._folder.copy(path)
        except InputError as error:
            return _Entry(mark, known.name if known else escape_surrogates(path), error=str(error))
        return _Entry(mark, package.name, package)

    async def _load_best(self, name: str) -> bool:
        """Tell whether another version has gone into service."""
        current = self._loader.loaded.get(name)
        versions = [(path, one) for path, one in self._entries.items() if one.name == name]
        for path, entry in sorted(versions, key=lambda pair: _order(pair[1].package), reverse=True):
            if entry.package is None or entry.is_slow:
                continue
            entry.error, began = None, time.monotonic()
            if current and not current.unloading and current.package.digest == entry.package.digest:
                break
            try:
                await self._loader.load(
                    await self._folder.copy(path) if entry.is_spent else entry.package
                )
            except InputError as error:
                entry.error = f"version {entry.package.version}: {error}"
                entry.is_slow = time.monotonic() - began > _SLOW
            else:
                entry.is_spent = True
                return True
        return False

    def _complain(self) -> None:
        for entry in (one for one in self._entries.values() if one.error):
            logger().error("a package was not loaded", package=entry.name, error=entry.error)

    async def _tell(self) -> None:
        versions = {name: one.version for name, one in self._loader.loaded.items()}
        errors = {
            one.name: escape_surrogates(one.error[:4000])
            for one in self._entries.values()
            if one.error
        }
        if self._told != (versions, errors):
            self._told = versions, errors
            self._complain()
            origin = self._folder.origin
            await retry_forever(partial(records.record, self._engine, origin, versions, errors))


def _order(package: PackageCopy | None) -> tuple[list[int], bool, list[int]]:
    """Rank a version by its leading numbers. A suffix, as in 1.0-rc1, makes it earlier."""
    release, rest = re.findall(r"(?s)v?([0-9.]*)(.*)", package.version if package else "")[0]
    numbers = ([int(one) for one in re.findall("[0-9]+", part)] for part in (release, rest))
    return next(numbers), not rest, next(numbers)
