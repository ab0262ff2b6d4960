"""The small records of a namespace: definitions, registered names, secrets and triggers."""

from typing import Protocol

from ...domain.definitions.plan import Plan


class Catalog(Protocol):
    """Reads and writes those records."""

    async def definition(self, partition: int, digest: str) -> str | None:
        """Return the text of a definition that a run of this partition pins."""

    async def register(self, plan: Plan, replace: bool) -> None:
        """Let a workflow be started by name. Its definition is stored in partition 0."""

    async def store(self, plan: Plan) -> None:
        """Store a definition in partition 0, without letting its name stand for it."""

    async def first_registered(self, name: str, digest: str) -> str:
        """Return when something was first registered under a name. If it never was, that is now."""

    async def registrations(self) -> dict[tuple[str, str], str]:
        """Return the time of each first registration, by name and digest."""

    async def unregister(self, name: str) -> None:
        """Delete a registered name. Runs keep the definitions that they pin."""

    async def registered(self, name: str) -> str | None:
        """Return the digest that is registered under a name."""

    async def names(self) -> dict[str, str]:
        """Return the registered names, in order, each with its digest."""

    async def listeners(self, event: str) -> list[str]:
        """Return the registered workflows that a published event starts, in order."""

    async def paused(self) -> list[str]:
        """Return the names of the workflows that are paused."""

    async def set_paused(self, name: str, by: str | None) -> None:
        """Record in every partition who has paused a workflow. None resumes it."""

    async def secret(self, source: str) -> str | None:
        """Return a source's literal secret, which is stored apart from its events."""

    async def set_secret(self, source: str, secret: str | None) -> None:
        """Store a source's literal secret. None deletes it."""

    async def triggers(self) -> dict[str, str]:
        """Return the namespace's record of its triggers."""

    async def record_triggers(self, field: str, text: str | None, replace: bool = True) -> None:
        """Set a field of the record of triggers. None deletes the field."""
