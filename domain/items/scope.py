"""What the compiler of ruki works with: the names in scope, and compiled expressions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from .operations import Evaluator
from .schema import ITEM_FIELDS, Type
from .syntax import SyntaxNode


@dataclass(frozen=True)
class Expression:
    """A type-checked expression, with the function that evaluates it."""

    node: SyntaxNode
    type: Type
    evaluate: Evaluator
    constant_text: str | None = None
    """The value, if the expression is a text literal or a parameter that holds text."""
    members: tuple["Expression", ...] | None = None
    """The elements, if the expression is a list literal or a parameter that holds a list."""

    @property
    def is_constant_text_list(self) -> bool:
        """Tell whether this is a list whose every element is constant text."""
        if self.members is None:
            return False
        return all(member.constant_text is not None for member in self.members)


CallCompiler = Callable[[SyntaxNode, "Scope"], Expression]
"""Compiles a call of one function, or raises `CompileError`."""


@dataclass(frozen=True)
class Scope:
    """What each name means at one place in a statement or a trigger.

    Functions are looked up here like any other name. `count(select where …)` puts a condition
    inside an expression, and this way the compiler of expressions need not know about conditions.
    """

    statuses: Sequence[str]
    functions: Mapping[str, CallCompiler]
    fields: Mapping[str, Type] | None = None
    """The fields that can be named without a qualifier, or None where there is no current row."""
    qualified_fields: Mapping[str, Mapping[str, Type]] = field(default_factory=dict)
    """The fields of `old` and `new`, where those exist."""
    parameters: Mapping[str, Any] = field(default_factory=dict)

    def with_item_fields(self) -> "Scope":
        """Return this scope with unqualified names meaning the fields of an item."""
        return replace(self, fields=ITEM_FIELDS)
