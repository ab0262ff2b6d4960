"""What `why --all` reports: groups of runs by their root error, and what sets each apart."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from ...domain.statuses import RunStatus
from ...domain.times import format_time
from ...domain.values import Json
from ...domain.wording import count, quote
from ..record import JsonRecord
from .samples import Kind

Relation = Literal["is", "absent", "at_least", "at_most", "between"]

_MAX_GROUPS_IN_TEXT = 20
_PHRASES = {"is": "= {}", "at_least": "≥ {}", "at_most": "≤ {}", "between": "from {} to {}"}
_TIME_PHRASES = {"at_least": "from {} on", "at_most": "up to {}", "between": "from {} to {}"}


@dataclass(frozen=True)
class Trait(JsonRecord):
    """Something that is more common in a group than in the other runs."""

    kind: Kind
    name: str
    value: Json
    """For `between`, a list of the two ends."""
    here: float
    """The share of the group that has it, from 0 to 1."""
    elsewhere: float
    relation: Relation = "is"

    def __str__(self) -> str:
        values = self.value if self.relation == "between" else [self.value]
        if self.kind == "time":
            return "started " + _TIME_PHRASES[self.relation].format(*map(_to_the_second, values))
        if self.kind in ("version", "host"):
            return f"{self.kind} {self.value}"
        subject = f"tag {self.name}" if self.kind == "tag" else self.name
        if self.relation == "absent":
            return f"no {subject}" if self.kind == "tag" else f"no scalar {subject}"
        return f"{subject} {_PHRASES[self.relation].format(*map(quote, values))}"


@dataclass(frozen=True)
class ErrorGroup(JsonRecord):
    """The runs of one workflow that have the same status and, if they failed, the same cause."""

    task: str | None
    code: str | None
    """The code of the root error, which may be that of a child run."""
    count: int
    example: str
    """The id of the first of them."""
    common: list[Trait]
    workflow: str
    status: RunStatus
    first_at: datetime
    """When the first of them ended or, if it has not, was created."""
    compared_with: int
    """How many other runs `elsewhere` was counted in."""

    def lines(self, names_workflow: bool) -> list[str]:
        """Return the group as text."""
        heading = f"{self.count:,}"
        if names_workflow:
            heading += f" of {self.workflow}"
        heading += f" {self.status}"
        if self.task:
            heading += f" in {self.task}"
        if self.code:
            heading += f" with {self.code}"
        first = _to_the_second(format_time(self.first_at))
        heading += f", the first at {first}, such as {self.example[:8]}"
        if not self.compared_with:
            return [f"{heading}. There are no other runs to compare them with."]
        if not self.common:
            return [f"{heading}. Nothing sets them apart."]
        width = max(len(str(trait)) for trait in self.common)
        return [heading] + [
            f"  {trait!s:<{width}}   {_percent(trait.here):>4} of these, "
            f"{_percent(trait.elsewhere)} of the others"
            for trait in self.common
        ]


@dataclass(frozen=True)
class WhyAll(JsonRecord):
    """What some runs have in common. `str()` gives it as text."""

    runs: int
    groups: list[ErrorGroup]
    """The largest first."""

    def __str__(self) -> str:
        if not self.groups:
            return "No run matches."
        names_workflow = len({group.workflow for group in self.groups}) > 1
        shown = self.groups[:_MAX_GROUPS_IN_TEXT]
        lines = [line for group in shown for line in group.lines(names_workflow)]
        if rest := self.groups[len(shown) :]:
            runs = count(sum(group.count for group in rest), "more run")
            lines.append(f"{runs} in {count(len(rest), 'smaller group')}.")
        return "\n".join(lines)


def _to_the_second(time: str) -> str:
    return time.partition(".")[0].replace("T", " ")


def _percent(share: float) -> str:
    """Return a share in whole percent. Only none gives 0%, and only all gives 100%."""
    percent = round(share * 100)
    if percent == 0 and share > 0:
        return "<1%"
    return "99%" if percent == 100 and share < 1 else f"{percent}%"
