"""A folder of packages, and the private copies that are made of them."""

import os
import shutil
import sys
import tempfile
import time
import weakref
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

from ...application.code.registry import CodeBundle
from ...domain.errors import InputError
from ...domain.ids import derive_id
from ...domain.sources.definition import SourceDefinition
from ...domain.values import escape_surrogates
from ..threads import in_thread
from .contents import files_in, is_clutter, unpack
from .manifest import read_manifest
from .process import Process
from .remote import remote_bundle

_PREFIX = "wakeline-package-"
_TIME_TO_LOCK = 60


def _lock(folder: Path) -> int | None:
    """Mark a copy as in use for as long as this process lives, or raise if another has."""
    if sys.platform == "win32":
        return None
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY | os.O_NOFOLLOW)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor


def _remove(folder: Path, lock: int | None) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    if lock is not None:
        os.close(lock)


def sweep_copies() -> None:
    """Remove the copies that killed workers have left."""
    for folder in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*"):
        with suppress(OSError):
            if time.time() - folder.stat().st_mtime > _TIME_TO_LOCK and (lock := _lock(folder)):
                _remove(folder, lock)


class Copy:
    """One version of a package. Its files last for as long as anything could call it."""

    def __init__(self, source: Path) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix=_PREFIX))
        self._process = Process(self.folder)
        weakref.finalize(self._process, _remove, self.folder, _lock(self.folder))
        self.digest = unpack(source, self.folder)
        manifest = read_manifest(self.folder)
        self.name, self.version = manifest.name, manifest.version
        self.sources: Mapping[str, SourceDefinition] = manifest.sources

    async def start(self, patience: float) -> CodeBundle:
        """Start its process, and return what it declares, or raise `InputError`."""
        described = await self._process.start(self.name, patience)
        return remote_bundle(self._process, described, f'the package "{self.name}"')

    async def retire(self) -> None:
        """End its process once no call is under way."""
        await self._process.retire()

    async def stop(self) -> None:
        """End its process now."""
        await self._process.stop()


class Folder:
    """Each folder or zip in it is a package."""

    def __init__(self, path: Path) -> None:
        self._path = path.absolute()
        self.origin = derive_id(escape_surrogates(str(self._path)))

    async def entries(self) -> dict[str, object]:
        """Return each entry's name, with a mark that changes with it, or raise `InputError`."""
        try:
            return await in_thread(self._entries)
        except OSError as error:
            cure = 'Make it, or mend "packages" in workflow.yaml'
            raise InputError(f"cannot read {self._path}: {error.strerror}. {cure}.") from None

    async def copy(self, entry: str) -> Copy:
        """Return a copy of an entry, or raise `InputError`."""
        await in_thread(sweep_copies)
        return await in_thread(partial(Copy, self._path / entry))

    def _entries(self) -> dict[str, object]:
        found: dict[str, object] = {}
        for path in self._path.iterdir():
            if not is_clutter(path.name) and (path.is_dir() or path.suffix.lower() == ".zip"):
                files = {
                    file: os.stat(file) for file in (files_in(path) if path.is_dir() else [path])
                }
                found[path.name] = [
                    (file, one.st_size, one.st_ctime_ns) for file, one in files.items()
                ]
        return found
