"""The folder that archived runs go to."""

import gzip
import os
import secrets
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path

from ...domain.errors import HistoryError, InputError
from .exports import ExportFile


class ArchiveFolder:
    """A shelf of compressed exports."""

    def __init__(self, path: Path, audit_key: bytes | None) -> None:
        self._path = path.absolute()
        self._key = audit_key
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot use {path} for the archive: {error.strerror}.") from None

    def keep(self, lines: Iterable[str], heads: dict[str, str]) -> str:
        """Write an export durably, check that it reads back with these heads, and name it."""
        path = self._path / f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{secrets.token_hex(4)}.jsonl.gz"
        partial = path.with_name(f".{path.stem.removesuffix('.jsonl')}.partial")
        try:
            with partial.open("xb") as file:
                with gzip.open(file, "wt", compresslevel=6, encoding="utf-8", newline="\n") as text:
                    text.writelines(f"{line}\n" for line in lines)
                file.flush()
                os.fsync(file.fileno())
            if {one.run: one.head for one in ExportFile(partial, self._key).verify()} != heads:
                raise HistoryError(f"{path} did not read back as it was written. Check the disk.")
            partial.rename(path)
            for folder in (self._path, self._path.parent) if os.name == "posix" else ():
                descriptor = os.open(folder, os.O_RDONLY)
                os.fsync(descriptor)
                os.close(descriptor)
        finally:
            partial.unlink(missing_ok=True)
        return str(path)
