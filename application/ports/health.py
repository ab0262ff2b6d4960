"""The health of the store's servers."""

from dataclasses import dataclass
from typing import Literal, Protocol

from ...projections.record import JsonRecord


@dataclass(frozen=True)
class Finding(JsonRecord):
    """The result of one check. A `problem` loses or stalls work; a `warning` may."""

    check: str
    level: Literal["ok", "warning", "problem"]
    detail: str
    cure: str | None = None
    server: str | None = None


class ServerHealth(Protocol):
    """Checks how the servers are configured."""

    async def findings(self) -> list[Finding]:
        """Return the findings on each primary."""
