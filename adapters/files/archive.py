"""The folder that archived runs are written to."""

import gzip
import os
import secrets
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path

from ...domain.errors import HistoryError, InputError
from .exports import ExportFile


class ArchiveFolder:
    """A folder of compressed exports."""

    def __init__(self, path: Path, audit_key: bytes | None) -> None:
        self._path = path.absolute()
        self._audit_key = audit_key
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot use {path} for the archive: {error.strerror}.") from None

    def write(self, lines: Iterable[str], heads: dict[str, str]) -> str:
        """Write an export to a new file, and return the file's path.

        The caller deletes the runs from the store next. So the file is synced to disk, and gets its
        name only after it has been read back with the expected head hash for each run.
        """
        stem = f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{secrets.token_hex(4)}"
        path = self._path / f"{stem}.jsonl.gz"
        temporary = self._path / f".{stem}.partial"
        try:
            _write_compressed(temporary, lines)
            if self._read_heads(temporary) != heads:
                raise HistoryError(f"{path} did not read back as it was written. Check the disk.")
            temporary.rename(path)
            sync_folder(self._path)
            sync_folder(self._path.parent)  # The archive folder itself may be new.
        finally:
            temporary.unlink(missing_ok=True)
        return str(path)

    def _read_heads(self, path: Path) -> dict[str | None, str | None]:
        return {result.run: result.head for result in ExportFile(path, self._audit_key).verify()}


def _write_compressed(path: Path, lines: Iterable[str]) -> None:
    with path.open("xb") as file:
        with gzip.open(file, "wt", compresslevel=6, encoding="utf-8", newline="\n") as text:
            text.writelines(f"{line}\n" for line in lines)
        file.flush()
        os.fsync(file.fileno())


def sync_folder(folder: Path) -> None:
    """Make the names in a folder durable."""
    if os.name != "posix":  # Windows cannot open a folder as a file.
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
