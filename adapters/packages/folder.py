"""The folder of packages that a worker watches, and its private copies of those packages."""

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
from .contents import files_in, is_ignored, unpack
from .manifest import read_manifest
from .process import PackageProcess
from .remote import remote_bundle

_COPY_PREFIX = "wakeline-package-"
# A copy is created a moment before it is locked, so a new one is never taken for abandoned.
_MIN_ABANDONED_AGE_SECONDS = 60


class LocalPackageCopy:
    """A private copy of one version of a package, which later edits to the package do not reach."""

    def __init__(self, source: Path) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix=_COPY_PREFIX))
        self._process = PackageProcess(self.folder)
        # Every proxy for the package's code refers to the process, and can restart it. So the files
        # must last until the process object is collected, which may be after this object is.
        lock = _lock_copy(self.folder)
        weakref.finalize(self._process, _remove_copy, self.folder, lock)
        self.digest = unpack(source, self.folder)
        manifest = read_manifest(self.folder)
        self.name = manifest.name
        self.version = manifest.version
        self.sources: Mapping[str, SourceDefinition] = manifest.sources

    async def start(self, ping_timeout: float) -> CodeBundle:
        """Start the package's process and return what it declares, or raise `InputError`."""
        description = await self._process.start(self.name, ping_timeout)
        return remote_bundle(self._process, description, owner=f'the package "{self.name}"')

    async def retire(self) -> None:
        """Stop the package's process once it has no call in progress."""
        await self._process.retire()

    async def stop(self) -> None:
        """Stop the package's process now."""
        await self._process.stop()


class LocalPackageFolder:
    """A folder in which each subfolder and each zip is a package."""

    def __init__(self, path: Path) -> None:
        self._path = path.absolute()
        self.origin = derive_id(escape_surrogates(str(self._path)))

    async def entries(self) -> dict[str, object]:
        """Map each entry's name to a value that changes with its files, or raise `InputError`."""
        try:
            return await in_thread(self._scan)
        except OSError as error:
            hint = 'Create it, or correct "packages" in workflow.yaml.'
            raise InputError(f"cannot read {self._path}: {error.strerror}. {hint}") from None

    async def copy(self, entry: str) -> LocalPackageCopy:
        """Return a private copy of an entry, or raise `InputError`."""
        await in_thread(_remove_abandoned_copies)
        return await in_thread(partial(LocalPackageCopy, self._path / entry))

    def _scan(self) -> dict[str, object]:
        entries: dict[str, object] = {}
        for path in self._path.iterdir():
            if is_ignored(path.name):
                continue
            if path.is_dir():
                entries[path.name] = [_fingerprint(file) for file in files_in(path)]
            elif path.suffix.lower() == ".zip":
                entries[path.name] = [_fingerprint(path)]
        return entries


def _fingerprint(file: Path) -> tuple[Path, int, int]:
    # The change time, unlike the modification time, is not preserved when a file is copied in.
    status = file.stat()
    return file, status.st_size, status.st_ctime_ns


def _lock_copy(folder: Path) -> int | None:
    """Mark a copy as in use, and return the descriptor that holds the lock.

    The lock ends with this process. Raise `OSError` if the copy is already locked.
    """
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


def _remove_copy(folder: Path, lock: int | None) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    if lock is not None:
        os.close(lock)


def _remove_abandoned_copies() -> None:
    """Remove the copies that killed workers left behind, which are those that nobody has locked."""
    for folder in Path(tempfile.gettempdir()).glob(f"{_COPY_PREFIX}*"):
        with suppress(OSError):
            age = time.time() - folder.stat().st_mtime
            if age <= _MIN_ABANDONED_AGE_SECONDS:
                continue
            lock = _lock_copy(folder)
            if lock is not None:
                _remove_copy(folder, lock)
