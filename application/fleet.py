"""The processes that are live at one moment: who serves which definition, and whose is newest."""

import os
import secrets
import socket
from collections.abc import Container, Iterable, Sequence

from ..domain.definitions.versions import version_order
from .ports.leases import Declaration, Member, WorkerDetails, WorkerInfo


def new_worker_id() -> str:
    """Return `host:pid:random`. The random part tells apart containers that share the rest."""
    host = socket.gethostname().split(".")[0]
    return f"{host}:{os.getpid()}:{secrets.token_hex(3)}"


def workflow_subject(name: str) -> str:
    """Return what a workflow's declaration occupies."""
    return f"workflow:{name}"


def sources_subject(origin: str) -> str:
    """Return what the declaration of one file's sources occupies, beside the sources' names."""
    return f"sources:{origin}"


class Fleet:
    """A process that is stopping takes no more work, and so counts as gone."""

    def __init__(self, members: Sequence[Member] = ()) -> None:
        self.has_old_workers = any(details is None for _, details in members)
        """Whether a worker is live that reads only format 1, and so says nothing of its code."""
        self._members: list[tuple[WorkerInfo, WorkerDetails]] = [
            (info, details) for info, details in members if details and not details.is_stopping
        ]

    def has(self, worker: str) -> bool:
        """Return whether a worker is live."""
        return any(info.id == worker for info, _ in self._members)

    def server_of(
        self, digest: str, queue: str, runs: Container[str | None] = ()
    ) -> WorkerInfo | None:
        """Return a worker that serves a definition in a queue, for all runs or one of these."""
        servers = [
            info
            for info, details in self._members
            if digest in details.definitions
            and queue in info.queues
            and (info.run is None or info.run in runs)
        ]
        return min(servers, key=lambda info: info.run is not None, default=None)

    def declarations_of(self, names: Iterable[str]) -> list[Declaration]:
        """Return the live declarations that occupy any of these names."""
        wanted = set(names)
        return [
            declaration
            for _, details in self._members
            for declaration in details.declarations
            if not wanted.isdisjoint(declaration.names)
        ]


def newest(declarations: Sequence[Declaration]) -> Declaration:
    """Return the one with the highest version or, failing that, the last to be first registered."""
    candidates = [one for one in declarations if one.version is None]
    if versioned := [one for one in declarations if one.version is not None]:
        candidates.append(max(versioned, key=_by_version))
    return max(candidates, key=_by_registration)


def _by_version(declaration: Declaration) -> tuple[tuple[int, ...], tuple[str, str]]:
    return version_order(declaration.version or "0"), _by_registration(declaration)


def _by_registration(declaration: Declaration) -> tuple[str, str]:
    return declaration.first_registered, declaration.digest
