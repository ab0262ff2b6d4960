"""A workflow before it is checked: its data, with the Python objects that data cannot hold."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...domain.errors import Problem
from ...domain.values import Json
from ..files.documents import Document
from ..graphs.graph import Graph

if TYPE_CHECKING:
    from .assembly import Assembled


@dataclass(eq=False)
class Blueprint:
    """What a file or a program said."""

    data: Json
    folder: Path
    """Where its modules, child files and commands are found."""
    document: Document | None = None
    functions: dict[tuple[str, str], Callable[..., Any]] = field(default_factory=dict)
    """By task, and `call`, `compensate`, `on_success` or `on_failure`."""
    children: dict[str, "Blueprint"] = field(default_factory=dict)
    graphs: dict[str, Graph] = field(default_factory=dict)
    lines: dict[str, tuple[str, int]] = field(default_factory=dict)
    """Where a program added each task, and under the empty name where it made the workflow."""
    assembled: "Assembled | None" = None

    def locate(self, problem: Problem) -> Problem:
        """Return a problem with its file and line."""
        task = (
            str(problem.place[1]) if problem.place[:1] == ("tasks",) and problem.place[1:] else ""
        )
        if where := self.lines.get(task):
            return Problem(problem.message, problem.place, *where)
        return self.document.locate(problem) if self.document else problem
