"""Reads and writes the files of a package, which is a folder or a zip."""

import hashlib
import os
import stat
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import IO, NamedTuple

from ...domain.errors import InputError
from ...domain.wording import quote
from .manifest import MANIFEST

MAX_BYTES = 256 * 1024 * 1024
MAX_FILES = 20_000
_CHUNK_BYTES = 1024 * 1024
# A zip entry keeps its Unix file mode in the high 16 bits of its external attributes.
_ZIP_MODE_SHIFT = 16


class _PackageFile(NamedTuple):
    path: PurePosixPath
    is_executable: bool
    open: Callable[[], IO[bytes]]


def is_ignored(name: str) -> bool:
    """Return whether a file or folder is hidden or tool-generated, and so not part of a package."""
    return name.startswith(".") or name in ("__pycache__", "__MACOSX")


def files_in(folder: Path) -> Iterator[Path]:
    """Yield the files of a package's folder, always in the same order."""
    for parent, folders, names in os.walk(folder):
        # Assigning in place tells `os.walk` which folders to enter, and in what order.
        folders[:] = sorted(name for name in folders if not is_ignored(name))
        for name in sorted(names):
            path = Path(parent, name)
            if not is_ignored(name) and path.is_file():
                yield path


def unpack(source: Path, target: Path) -> str:
    """Copy a package into an empty folder and return its digest, or raise `InputError`."""
    try:
        if source.is_dir():
            return _copy_files(_list_folder(source), target)
        with zipfile.ZipFile(source) as archive:
            return _copy_files(_list_zip(archive), target)
    except InputError:
        raise
    except Exception as error:  # Each compression method raises its own kinds of error.
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"it cannot be read: {cause}.") from None


def write_zip(folder: Path, target: Path) -> None:
    """Zip a folder. The zip appears atomically, and the same files always give the same bytes."""
    temporary = target.with_name(f".{target.name}.partial")
    try:
        with zipfile.ZipFile(temporary, "w") as archive:
            for path in files_in(folder):
                entry = zipfile.ZipInfo(path.relative_to(folder).as_posix())
                permissions = 0o755 if os.access(path, os.X_OK) else 0o644
                entry.external_attr = (stat.S_IFREG | permissions) << _ZIP_MODE_SHIFT
                archive.writestr(entry, path.read_bytes(), zipfile.ZIP_DEFLATED)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _copy_files(files: list[_PackageFile], target: Path) -> str:
    """Copy files into `target`, and return a digest of their paths and contents."""
    if len(files) > MAX_FILES:
        raise InputError(f"it has more than {MAX_FILES:,} files.")
    digest = hashlib.sha256()
    total_bytes = 0
    for file in sorted(files, key=lambda file: file.path):
        path = target / file.path
        path.parent.mkdir(parents=True, exist_ok=True)
        digest.update(b"\0" + os.fsencode(file.path) + b"\0")
        with file.open() as reader, path.open("xb") as writer:
            while chunk := reader.read(_CHUNK_BYTES):
                # Count the bytes as they arrive, because the sizes in a zip's index can be false.
                total_bytes += len(chunk)
                if total_bytes > MAX_BYTES:
                    raise InputError("it is larger than 256 MiB unpacked.")
                digest.update(chunk)
                writer.write(chunk)
        path.chmod(0o700 if file.is_executable else 0o600)
    return digest.hexdigest()


def _list_folder(folder: Path) -> list[_PackageFile]:
    return [_folder_file(folder, path) for path in files_in(folder)]


def _folder_file(folder: Path, path: Path) -> _PackageFile:
    return _PackageFile(
        path=PurePosixPath(path.relative_to(folder).as_posix()),
        is_executable=bool(path.stat().st_mode & stat.S_IXUSR),
        open=lambda: path.open("rb"),
    )


def _list_zip(archive: zipfile.ZipFile) -> list[_PackageFile]:
    files = []
    for entry in archive.infolist():
        # A Windows path recognises both kinds of slash, and drive letters.
        name = PureWindowsPath(entry.filename)
        mode = entry.external_attr >> _ZIP_MODE_SHIFT
        if name.anchor or ".." in name.parts or stat.S_ISLNK(mode):
            raise InputError(f"its entry {quote(entry.filename)} leads outside its folder.")
        if entry.is_dir() or any(is_ignored(part) for part in name.parts):
            continue
        file = _PackageFile(
            path=PurePosixPath(*name.parts),
            is_executable=bool(mode & stat.S_IXUSR),
            open=partial(archive.open, entry),
        )
        files.append(file)
    return _strip_enclosing_folder(files)


def _strip_enclosing_folder(files: list[_PackageFile]) -> list[_PackageFile]:
    """Accept a zip of the package's folder, as well as a zip of the folder's contents."""
    top_level_names = {file.path.parts[0] for file in files}
    if len(top_level_names) != 1 or MANIFEST in top_level_names:
        return files
    return [file._replace(path=PurePosixPath(*file.path.parts[1:])) for file in files]
