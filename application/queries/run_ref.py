"""A reference to a run that is in the store or in an export."""

from dataclasses import dataclass

from ...domain.errors import RefusedError
from ...projections.history import History
from ..ports.exports import Export


@dataclass(frozen=True)
class RunRef:
    """A run. `RunRef(id)` is a stored one, and `RunQueries.find` gives either kind."""

    id: str
    export: Export | None = None
    exported_history: History | None = None
    is_by_key: bool = False
    """Whether it was named by a start key, which stands for a run together with its retries."""

    @property
    def is_stored(self) -> bool:
        """Return whether the run is in the store, rather than in a file."""
        return self.export is None

    def stored_id(self) -> str:
        """Return the id for a command or a wait. Raise `RefusedError` if the run is in a file."""
        if not self.is_stored:
            raise RefusedError(
                f'run {self.id} is being read from a file. "wakeline import" stores it.'
            )
        return self.id
