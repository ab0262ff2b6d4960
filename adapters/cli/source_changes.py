"""Notices changes of source files, for `worker --reload`."""

import os
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import suppress
from functools import partial

import anyio

from ..threads import in_thread

_POLL_SECONDS = 0.3
_SUFFIXES = (".py", ".yaml", ".yml")
_SKIPPED_FOLDERS = ("__pycache__", "node_modules", "site-packages")


async def changed_sources(references: Sequence[str]) -> AsyncIterator[str]:
    """Yield a path whenever files change in the working folder, or beside a `FILE[:name]`."""
    candidates = [path for one in references for path in (one, one.rpartition(":")[0])]
    files = [os.path.abspath(path) for path in candidates if os.path.isfile(path)]
    read_stamps = partial(_read_stamps, {os.getcwd(), *map(os.path.dirname, files)}, files)
    stamps = read_stamps()
    while True:
        await anyio.sleep(_POLL_SECONDS)
        earlier, stamps = stamps, await in_thread(read_stamps)
        if changes := earlier.items() ^ stamps.items():
            path, _ = min(changes)
            yield os.path.relpath(path)


def _read_stamps(folders: set[str], files: Sequence[str]) -> dict[str, tuple[int, int]]:
    stamps = {}
    for path in (*files, *(path for folder in folders for path in _sources_in(folder))):
        with suppress(OSError):  # An editor is just replacing it.
            status = os.stat(path)
            stamps[path] = (status.st_mtime_ns, status.st_size)
    return stamps


def _sources_in(root: str) -> Iterator[str]:
    for folder, subfolders, names in os.walk(root):
        subfolders[:] = [name for name in subfolders if _is_watched(name)]
        sources = [name for name in names if _is_watched(name) and name.endswith(_SUFFIXES)]
        yield from (os.path.join(folder, name) for name in sources)


def _is_watched(name: str) -> bool:
    return not name.startswith(".") and name not in _SKIPPED_FOLDERS
