"""Backups as gzipped JSON Lines. The last line holds the SHA-256 of all the others."""

import gzip
import os
import secrets
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from hashlib import sha256
from pathlib import Path
from typing import IO

from pydantic_core import to_json

from ...application.ports.backups import LineKind, WriteLine
from ...domain.errors import HistoryError, InputError
from ...domain.values import JsonObject, decode
from .archive import sync_folder

_FIRST_LINE = b'{"wakeline":"backup","version":1}\n'
_ANY_FIRST_LINE = b'{"wakeline":"backup",'
_GZIP_MAGIC = b"\x1f\x8b"


class _BackupFile:
    def __init__(self, path: Path) -> None:
        self._path = path

    def check(self) -> None:
        digest = sha256()
        last = b""
        for line in self._read():
            digest.update(last)
            last = line
        if last != _last_line(digest.hexdigest()):
            raise self._damage_error()

    def lines(self, kind: LineKind) -> Iterator[JsonObject]:
        start = f'{{"kind":"{kind}"'.encode()
        return (decode(line) for line in self._read() if line.startswith(start))

    def _read(self) -> Iterator[bytes]:
        try:
            with self._path.open("rb") as raw:
                is_compressed = raw.peek(2).startswith(_GZIP_MAGIC)
                file: IO[bytes] | gzip.GzipFile = (
                    gzip.GzipFile(fileobj=raw) if is_compressed else raw
                )
                self._check_first_line(file.readline(len(_FIRST_LINE)))
                yield from file
        except (EOFError, gzip.BadGzipFile, zlib.error):
            raise self._damage_error() from None
        except OSError as error:
            raise InputError(f"cannot read {self._path}: {error.strerror}.") from None

    def _check_first_line(self, line: bytes) -> None:
        if not line.startswith(_ANY_FIRST_LINE):
            raise InputError(
                f'{self._path} is not a backup. Make one with "wakeline backup FILE". '
                'An export is read by "wakeline import".'
            )
        if line != _FIRST_LINE:
            raise InputError(f"a newer wakeline wrote {self._path}. Upgrade wakeline.")

    def _damage_error(self) -> HistoryError:
        return HistoryError(f"{self._path} is damaged or cut short. Nothing was restored.")


class LocalBackupFiles:
    """Files on this machine. Only their owner may read them, since they hold all of the data."""

    @contextmanager
    def create(self, path: Path) -> Iterator[WriteLine]:
        """Write a backup in a block. The file gets its name only once it is whole and on disk."""
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a file. Give the name of the backup to write.")
        _require_replaceable(path)
        temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
        digest = sha256()
        try:
            with open(temporary, "xb", opener=_open_privately) as raw:
                with gzip.GzipFile("", "wb", compresslevel=3, fileobj=raw) as file:

                    def write(kind: LineKind, fields: JsonObject) -> None:
                        line = to_json({"kind": kind} | fields) + b"\n"
                        digest.update(line)
                        file.write(line)

                    file.write(_FIRST_LINE)
                    yield write
                    file.write(_last_line(digest.hexdigest()))
                raw.flush()
                os.fsync(raw.fileno())
            temporary.replace(path)
            sync_folder(path.absolute().parent)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}.") from None
        finally:
            if os.path.lexists(temporary):
                temporary.unlink()

    def open(self, path: Path) -> _BackupFile:
        """Return a backup, or raise if the file is none, is damaged or is cut short."""
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a file. A backup is read several times.")
        backup = _BackupFile(path)
        backup.check()
        return backup


def _require_replaceable(path: Path) -> None:
    """Refuse to write over anything but an empty file or an earlier backup."""
    if not (path.exists() and path.stat().st_size):
        return
    for opener in (gzip.open, open):
        with suppress(OSError, EOFError, zlib.error), opener(path, "rb") as file:
            if file.read(len(_ANY_FIRST_LINE)) == _ANY_FIRST_LINE:
                return
    raise InputError(f"{path} exists, and is not a backup. Choose another name.")


def _open_privately(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


def _last_line(digest: str) -> bytes:
    return to_json({"sha256": digest}) + b"\n"
