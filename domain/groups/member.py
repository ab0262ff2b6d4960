"""The `Member` aggregate: one run in a group."""

from ..aggregate import Aggregate

WAITING = "waiting"
ADMITTED = "admitted"
EVICTED = "evicted"
"""The run is to be cancelled. If it had a place, it keeps that until it has ended."""


class Member(Aggregate):
    """Its id is the run's. Its status is None while the run is not in the group."""

    status: str | None = None
    since: str = ""
    """When the run asked for its place. Members are served in this order."""
    joined_position: int = 0
    has_place: bool = False

    class Event(Aggregate.Event):
        """An event of a member."""

    class Joined(Event):
        """A run waits for a place."""

        TOPIC = "group.joined"
        allowed_from = frozenset({None})

        since: str

        def apply(self, member: "Member") -> None:
            member.status = WAITING
            member.since = self.since
            member.joined_position = self.position

    class Admitted(Event):
        """The run has a place."""

        TOPIC = "group.admitted"
        allowed_from = frozenset({WAITING})

        def apply(self, member: "Member") -> None:
            member.status = ADMITTED
            member.has_place = True

    class Evicted(Event):
        """The run must make way for a newer one."""

        TOPIC = "group.evicted"
        allowed_from = frozenset({WAITING, ADMITTED})

        def apply(self, member: "Member") -> None:
            member.status = EVICTED

    class Left(Event):
        """The run no longer holds or wants a place."""

        TOPIC = "group.left"
        allowed_from = frozenset({WAITING, ADMITTED, EVICTED})

        def apply(self, member: "Member") -> None:
            member.status = None
            member.has_place = False

    @property
    def order(self) -> tuple[str, int]:
        """Return what members are sorted by, oldest first."""
        return self.since, self.joined_position
