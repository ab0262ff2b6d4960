"""Checks the types of expressions, and turns each into the function that evaluates it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime, timedelta
from typing import Any, NoReturn

from ..statuses import RunStatus
from ..wording import choices, quote, suggestion
from . import schema
from .operations import Evaluate, EvaluationContext, EvaluationError, add, text_of
from .schema import Row, Type
from .syntax import FaultError, SyntaxNode

ENUMS = frozenset({Type.STATUS, Type.RUN_STATUS, Type.ITEM_TYPE})
TEXTS = ENUMS | {Type.STRING, Type.ID}
LISTS = frozenset({Type.STRINGS, Type.REFS})
_ARITHMETIC = {
    (Type.INT, Type.INT): Type.INT,
    (Type.DATE, Type.DURATION): Type.DATE,
    (Type.TIMESTAMP, Type.DURATION): Type.TIMESTAMP,
}


@dataclass(frozen=True)
class Scope:
    """What names mean at one place in a text."""

    statuses: Sequence[str]
    bare: Mapping[str, Type] | None = None
    qualified: Mapping[str, Mapping[str, Type]] = field(default_factory=dict)
    """The fields of `old` and `new`, where they exist."""
    parameters: Mapping[str, Any] = field(default_factory=dict)

    def of_items(self) -> "Scope":
        """Return this scope, with bare fields meaning an item's."""
        return replace(self, bare=schema.ITEM_FIELDS)


@dataclass(frozen=True)
class Typed:
    """A checked expression."""

    node: SyntaxNode
    type: Type
    evaluate: Evaluate
    text: str | None = None
    """Its value, if it is text written in place or bound as a parameter."""
    members: tuple["Typed", ...] | None = None
    """Its elements, if it is a list written in place."""

    @property
    def is_all_literals(self) -> bool:
        """Tell whether it is a list of nothing but literal texts."""
        return self.members is not None and all(one.text is not None for one in self.members)


def fault(node: SyntaxNode, cause: str) -> NoReturn:
    """Refuse a part of a text."""
    raise FaultError(node.at, cause)


def constant(node: SyntaxNode, value: Any) -> Typed:
    """Return a literal, or a parameter's value."""
    if isinstance(value, list | tuple):
        return _list(node, [constant(node, one) for one in value])
    if isinstance(value, datetime):
        kind = Type.DATE if node.kind == "literal" else Type.TIMESTAMP
        value = value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC)
    elif isinstance(value, date):
        kind, value = Type.DATE, datetime(value.year, value.month, value.day, tzinfo=UTC)
    elif isinstance(value, str) and value.encode(errors="replace").decode() == value:
        return Typed(node, Type.STRING, lambda *_: str(value), text=value)
    elif type(value) in (int, timedelta, type(None)):
        kind = {int: Type.INT, timedelta: Type.DURATION}.get(type(value), Type.EMPTY)
    else:
        fault(node, f"{quote(value)} is not text, a whole number, a date, a duration or a list")
    return Typed(node, kind, lambda *_: value)


def as_type(literal: Typed, kind: Type, scope: Scope) -> Typed:
    """Return literal text as the status, type, recurrence or date that it names."""
    text = literal.text
    if text is None:
        return literal
    value: Any
    if kind in ENUMS:
        known = {
            Type.STATUS: scope.statuses,
            Type.ITEM_TYPE: [*dict.fromkeys(schema.TYPES.values())],
        }
        names = known.get(kind, [*map(str, RunStatus)])
        value = schema.type_name(text) if kind is Type.ITEM_TYPE else schema.status_name(text)
        if value not in names:
            hint = choices(text, names)
            fault(literal.node, f"{quote(text)} is not {kind}.{hint}")
    elif kind is Type.RECURRENCE:
        if (value := schema.recurrence_of(text)) is None:
            forms = 'daily, weekly, monthly, "0 0 * * FRI" or "0 0 15 * *"'
            fault(literal.node, f"{quote(text)} is not a recurrence. Write {forms}")
    elif kind in (Type.DATE, Type.TIMESTAMP) and literal.node.kind == "parameter":
        try:  # JSON has no dates.
            value = constant(literal.node, datetime.fromisoformat(text)).evaluate
        except (ValueError, OverflowError):
            fault(literal.node, f"{quote(text)} is not {kind} such as 2030-01-02")
        return Typed(literal.node, kind, value)
    else:
        return literal
    return Typed(literal.node, kind, lambda *_: value)


def expression(node: SyntaxNode, scope: Scope) -> Typed:
    """Return an expression with its type, or raise `FaultError`."""
    if node.kind == "literal":
        return constant(node, node.value)
    if node.kind == "parameter":
        if node.value not in scope.parameters:
            fault(node, f"${node.value} is not given.{suggestion(node.value, scope.parameters)}")
        return constant(node, scope.parameters[node.value])
    if node.kind == "field":
        return _field(node, scope)
    if node.kind == "list":
        return _list(node, [expression(part, scope) for part in node.parts])
    if node.kind == "sum":
        return _sum(node, [expression(part, scope) for part in node.parts])
    if node.kind == "call":
        from .functions import call  # A subquery holds conditions, which hold expressions.

        return call(node, scope)
    fault(node, "a select can stand only inside count(…)")


def field_type(node: SyntaxNode, fields: Mapping[str, Type], name: str) -> Type:
    """Return the type of a field, or raise `FaultError`."""
    if name not in fields:
        hint = choices(name, fields)
        fault(node, f"there is no field {quote(name)}.{hint}")
    return fields[name]


def _field(node: SyntaxNode, scope: Scope) -> Typed:
    steps, fields, side = node.value.split("."), scope.bare, None
    if steps[0] in ("old", "new") and steps[1:]:
        side = steps.pop(0)
        fields = scope.qualified.get(side) or fault(node, f'"{side}." is not available here')
    if fields is None:
        fault(node, "a field cannot stand here. A pipe's command gets them as $1, $2, …")
    name, *path = steps
    kind = field_type(node, fields, name)
    if path and kind is not Type.JSON:
        fault(node, f"{name} is {kind}, and has no parts")

    def evaluate(world: EvaluationContext, row: Row) -> Any:
        value = (getattr(world, side) if side else row)[name]
        for step in path:
            value = value.get(step) if isinstance(value, dict) else None
        return value

    return Typed(node, kind, evaluate)


def _list(node: SyntaxNode, members: list[Typed]) -> Typed:
    kinds = [one for one in members if one.type is not Type.EMPTY]
    for one in kinds:
        if one.type is not kinds[0].type and not {one.type, kinds[0].type} <= TEXTS:
            fault(one.node, f"this is {one.type}, but the list began with {kinds[0].type}")
    kind = Type.REFS if members and members[0].type is Type.ID else Type.STRINGS
    return Typed(
        node, kind, lambda *at: tuple(one.evaluate(*at) for one in members), members=tuple(members)
    )


def _sum(node: SyntaxNode, terms: list[Typed]) -> Typed:
    kind, steps = terms[0].type, []
    first = terms[0].evaluate if kind is not Type.EMPTY else _refuse_empty
    for sign, term in zip(node.value, terms[1:], strict=True):
        evaluate = term.evaluate
        if term.type is Type.EMPTY:
            evaluate = (lambda *_: ()) if kind in LISTS else _refuse_empty
        elif term.type is Type.JSON or kind is Type.JSON:
            # What a run's input holds is not known here, so it can only be joined as text.
            first = _as_text(first) if kind is Type.JSON else first
            evaluate = _as_text(evaluate) if term.type is Type.JSON else evaluate
        kind = _sum_type(kind, sign, term)
        steps.append((sign, evaluate))

    def total(world: EvaluationContext, row: Row) -> Any:
        value = first(world, row)
        for sign, evaluate in steps:
            value = add(value, sign, evaluate(world, row))
        return value

    return Typed(node, kind, total)


def _sum_type(left: Type, sign: str, term: Typed) -> Type:
    right = left if term.type is Type.EMPTY else term.type
    left = right if left is Type.EMPTY else left
    left, right = (Type.STRING if one is Type.JSON else one for one in (left, right))
    of_texts = term.members is None or all(one.type in TEXTS for one in term.members)
    if left in TEXTS and right in TEXTS and sign == "+":
        return Type.STRING
    if left is right and left in (Type.DATE, Type.TIMESTAMP) and sign == "-":
        return Type.DURATION
    if left is Type.STRINGS and right in (Type.STRING, Type.STRINGS) and of_texts:
        return left
    is_literal = term.text is not None or term.members is not None
    if left is Type.REFS and (right in (Type.ID, Type.REFS) or is_literal) and of_texts:
        return left
    if (left, right) not in _ARITHMETIC:
        verb = "added to" if sign == "+" else "subtracted from"
        fault(term.node, f"{right} cannot be {verb} {left}")
    return _ARITHMETIC[left, right]


def _as_text(evaluate: Evaluate) -> Evaluate:
    return lambda *at: text_of(evaluate(*at))


def _refuse_empty(world: EvaluationContext, row: Row) -> NoReturn:
    raise EvaluationError("empty cannot be added or subtracted")
