"""Opens the exports and archives that users name by path."""

from pathlib import Path

from .archive import ArchiveFolder
from .exports import ExportFile, parse_export_reference


class LocalExportFiles:
    """Files on this machine, whose hashes are checked with this process's audit key."""

    def __init__(self, audit_key: bytes | None) -> None:
        self._audit_key = audit_key

    def open(self, path: Path, name: str | None = None) -> ExportFile:
        """Return the export at a path. Messages call it by `name`, if that is given."""
        return ExportFile(path, self._audit_key, name)

    def locate(self, reference: str) -> tuple[Path, str] | None:
        """Return the path and the run in `FILE[:RUN]`, or None if that names a stored run."""
        return parse_export_reference(reference)

    def archive(self, folder: Path) -> ArchiveFolder:
        """Return the archive in a folder, or raise `InputError` if it cannot be used."""
        return ArchiveFolder(folder, self._audit_key)
