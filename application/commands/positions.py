"""The check behind `If-Match`: a command is for a run as its caller last saw it."""

from ...domain.errors import PositionConflictError


def require_position(run: str, position: int, expected: int | None) -> None:
    """Raise `PositionConflictError` if a run is not where its caller expects it."""
    if expected is not None and position != expected:
        raise PositionConflictError(run, position, expected)
