"""The public `Requeue` exception."""

from ..errors import WakelineError
from ..times import DurationLike, format_duration, parse_duration


class Requeue(WakelineError):  # noqa: N818  # It is a request, and no failure.
    """Raise this to give the task back. It begins again `after` that time.

    The attempt counts against neither `retry` nor `interruptions`.
    """

    def __init__(self, after: DurationLike = 0) -> None:
        self.after = parse_duration(after)
        """The wait, in seconds."""
        super().__init__(self.after)

    def __str__(self) -> str:
        return f"the task is to begin again after {format_duration(self.after)}"
