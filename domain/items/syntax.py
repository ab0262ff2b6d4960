"""The syntax tree of ruki, the language of statements and triggers.

`parser` builds the tree. `statements` and `triggers` then check its types and compile it into
Python functions. Every `offset` is an index into the text, for error messages.
"""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any, NamedTuple


class CompileError(Exception):
    """A syntax or type error. The caller that has the text turns it into a `StatementError`."""

    def __init__(self, offset: int, cause: str) -> None:
        super().__init__(offset, cause)
        self.offset = offset
        self.cause = cause


@dataclass(frozen=True, slots=True)
class SyntaxNode:
    """An expression or a condition.

    | kind | value | children |
    |---|---|---|
    | `literal` | the value | |
    | `parameter`, `field` | the name | |
    | `list`, `and`, `or`, `not` | | the members |
    | `select` | | the `where` condition, if any |
    | `call` | the function's name | the arguments |
    | `sum` | the signs between the terms | the terms |
    | `compare` | the operator | the two sides |
    | `in`, `any`, `all` | | the two sides |
    """

    kind: str
    offset: int
    value: Any = None
    children: tuple["SyntaxNode", ...] = ()
    depth: int = 1
    """The number of levels in the tree from this node down."""


class Assignment(NamedTuple):
    """A `field=value` of a `create` or an `update`."""

    field: SyntaxNode
    value: SyntaxNode


class SortKey(NamedTuple):
    """One field of an `order by`."""

    field: SyntaxNode
    descending: bool


@dataclass(frozen=True, slots=True)
class StatementTree:
    """A `select`, `create`, `update` or `delete`, or an action: `run`, `start` or `clipboard`."""

    verb: str
    offset: int
    where: SyntaxNode | None = None
    assignments: tuple[Assignment, ...] = ()
    fields: tuple[SyntaxNode, ...] = ()
    order: tuple[SortKey, ...] = ()
    limit: int | None = None
    argument: SyntaxNode | None = None
    """The argument of `run` or `start`."""
    sink: "StatementTree | None" = None
    """The action that a `select` is piped into."""


@dataclass(frozen=True, slots=True)
class TriggerTree:
    """A `before`, `after` or `every` trigger."""

    timing: str
    event: str = ""
    """`create`, `update` or `delete`. Empty for an `every` trigger."""
    about_runs: bool = False
    guard: SyntaxNode | None = None
    denial: str = ""
    action: StatementTree | None = None
    interval: timedelta = timedelta()
