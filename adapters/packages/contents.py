"""The files of a package, in a folder or in a zip."""

import hashlib
import os
import stat
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import IO, NamedTuple

from ...domain.errors import InputError
from ...domain.wording import quote
from .manifest import MANIFEST

MAX_BYTES, MAX_FILES = 256 * 1024 * 1024, 20_000
_CHUNK = 1024 * 1024


class _File(NamedTuple):
    path: PurePosixPath
    is_program: bool
    open: Callable[[], IO[bytes]]


def is_clutter(name: str) -> bool:
    """Tell whether a name is one that tools leave about."""
    return name.startswith(".") or name in ("__pycache__", "__MACOSX")


def files_in(folder: Path) -> Iterator[Path]:
    """Yield a folder's files in a fixed order."""
    for parent, folders, names in os.walk(folder):
        folders[:] = sorted(name for name in folders if not is_clutter(name))
        paths = (Path(parent, name) for name in sorted(names) if not is_clutter(name))
        yield from filter(Path.is_file, paths)


def unpack(source: Path, target: Path) -> str:
    """Copy a package into an empty folder, and return a digest of it, or raise `InputError`."""
    digest, size = hashlib.sha256(), 0
    try:
        with ExitStack() as stack:
            if source.is_dir():
                files = [_plain(source, path) for path in files_in(source)]
            else:
                files = _zipped(stack.enter_context(zipfile.ZipFile(source)))
            if len(files) > MAX_FILES:
                raise InputError(f"it has more than {MAX_FILES:,} files.")
            for file in sorted(files, key=lambda file: file.path):
                (path := target / file.path).parent.mkdir(parents=True, exist_ok=True)
                digest.update(b"\0" + os.fsencode(file.path) + b"\0")
                with file.open() as reading, path.open("xb") as writing:
                    while chunk := reading.read(_CHUNK):
                        if (size := size + len(chunk)) > MAX_BYTES:
                            raise InputError("it is larger than 256 MiB unpacked.")
                        digest.update(chunk)
                        writing.write(chunk)
                path.chmod(0o700 if file.is_program else 0o600)
    except InputError:
        raise
    except Exception as error:  # Each of the methods of compression has errors of its own.
        raise InputError(
            f"it cannot be read: {getattr(error, 'strerror', None) or error}."
        ) from None
    return digest.hexdigest()


def write_zip(folder: Path, target: Path) -> None:
    """Zip a folder. The zip appears whole or not at all, and the same files give the same bytes."""
    partial_file = target.with_name(f".{target.name}.partial")
    try:
        with zipfile.ZipFile(partial_file, "w") as archive:
            for path in files_in(folder):
                entry = zipfile.ZipInfo(path.relative_to(folder).as_posix())
                entry.external_attr = (0o100755 if os.access(path, os.X_OK) else 0o100644) << 16
                archive.writestr(entry, path.read_bytes(), zipfile.ZIP_DEFLATED)
        partial_file.replace(target)
    finally:
        partial_file.unlink(missing_ok=True)


def _plain(folder: Path, path: Path) -> _File:
    relative = PurePosixPath(path.relative_to(folder).as_posix())
    return _File(relative, bool(path.stat().st_mode & stat.S_IXUSR), lambda: path.open("rb"))


def _zipped(archive: zipfile.ZipFile) -> list[_File]:
    files = []
    for entry in archive.infolist():
        name, mode = PureWindowsPath(entry.filename), entry.external_attr >> 16
        if name.anchor or ".." in name.parts or stat.S_ISLNK(mode):
            raise InputError(f"its entry {quote(entry.filename)} leads outside its folder.")
        if not entry.is_dir() and not any(map(is_clutter, name.parts)):
            path = PurePosixPath(*name.parts)
            files.append(_File(path, bool(mode & stat.S_IXUSR), partial(archive.open, entry)))
    # People zip the folder as often as what is in it.
    tops = {file.path.parts[0] for file in files}
    if len(tops) == 1 and MANIFEST not in tops:
        return [file._replace(path=PurePosixPath(*file.path.parts[1:])) for file in files]
    return files
