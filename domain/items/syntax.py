"""The tree of a statement or a trigger. `at` is the offset in the text where a part begins."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any


class FaultError(Exception):
    """Something is wrong at an offset of a text. Whoever has the text makes an error of it."""

    def __init__(self, at: int, cause: str) -> None:
        super().__init__(at, cause)
        self.at = at
        self.cause = cause


@dataclass(frozen=True, slots=True)
class SyntaxNode:
    """A part of an expression or a condition.

    | kind | value | parts |
    |---|---|---|
    | `literal`, `parameter`, `field` | its value, or its name | |
    | `list`, `and`, `or`, `not`, `select` | | its members |
    | `call` | the function | the arguments |
    | `sum` | the signs | the terms |
    | `compare`, `in`, `any`, `all` | the operator | the two sides |
    """

    kind: str
    at: int
    value: Any = None
    parts: tuple["SyntaxNode", ...] = ()
    depth: int = 1


@dataclass(frozen=True, slots=True)
class Statement:
    """A `select`, `create`, `update` or `delete`; or, as an action, a `run` or `start`."""

    verb: str
    at: int
    where: SyntaxNode | None = None
    assignments: tuple[tuple[SyntaxNode, SyntaxNode], ...] = ()
    fields: tuple[SyntaxNode, ...] = ()
    order: tuple[tuple[SyntaxNode, bool], ...] = ()
    """Each key, and whether it descends."""
    limit: int | None = None
    argument: SyntaxNode | None = None
    """That of `run` or `start`."""
    sink: "Statement | None" = None


@dataclass(frozen=True, slots=True)
class TriggerText:
    """A `before`, `after` or `every`."""

    timing: str
    event: str = ""
    about_runs: bool = False
    guard: SyntaxNode | None = None
    denial: str = ""
    action: Statement | None = None
    interval: timedelta = timedelta()
