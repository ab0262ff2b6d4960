"""Checks conditions, and finds the items that meet one without looking at all the others."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial

from .expressions import ENUMS, LISTS, TEXTS, Scope, Typed, as_type, expression, fault
from .operations import (
    ORDERINGS,
    Evaluate,
    EvaluationContext,
    contains,
    equal,
    is_empty,
    ordered,
    ordered_json,
)
from .schema import ITEM_FIELDS, Row, Type
from .syntax import SyntaxNode

Test = Callable[[EvaluationContext, Row], bool]

_ORDERED = (Type.INT, Type.DATE, Type.TIMESTAMP, Type.DURATION, Type.EMPTY, Type.JSON)
_INDEXED = ("status", "type", "assignee", "title", "priority")
_NO_ROW: Row = {}
# By field, kind of test, and whether the field is on the left: the ids that can match at all.
_NARROWINGS: dict[
    tuple[str, str, bool], Callable[[Evaluate, EvaluationContext], Collection[str]]
] = {
    ("id", "compare", True): lambda value, world: [value(world, _NO_ROW).upper()],
    ("id", "compare", False): lambda value, world: [value(world, _NO_ROW).upper()],
    ("id", "in", True): lambda value, world: value(world, _NO_ROW),
    ("dependsOn", "in", False): lambda value, world: world.items.dependants(value(world, _NO_ROW)),
}


def condition(node: SyntaxNode, scope: Scope) -> Test:
    """Return the function that decides a condition, or raise `FaultError`."""
    if node.kind in ("and", "or"):
        tests, combine = (
            [condition(one, scope) for one in node.parts],
            all if node.kind == "and" else any,
        )
        return lambda *at: combine(test(*at) for test in tests)
    if node.kind == "not":
        test = condition(node.parts[0], scope)
        return lambda *at: not test(*at)
    left = expression(node.parts[0], scope)
    if node.kind in ("any", "all"):
        return _quantifier(node, left, scope)
    right = expression(node.parts[1], scope)
    return (
        _membership(node, left, right, scope)
        if node.kind == "in"
        else _comparison(node, left, right, scope)
    )


def _quantifier(node: SyntaxNode, left: Typed, scope: Scope) -> Test:
    if left.type is not Type.REFS:
        fault(
            left.node,
            f'"{node.kind}" needs a list of ids, such as dependsOn, and this is {left.type}',
        )
    body = condition(node.parts[1], replace(scope.of_items(), qualified={}))
    combine = all if node.kind == "all" else any

    def test(world: EvaluationContext, row: Row) -> bool:
        named = (world.items.rows.get(str(one).upper()) for one in left.evaluate(world, row))
        return combine(body(world, other) for other in named if other)

    return test


def _comparison(node: SyntaxNode, left: Typed, right: Typed, scope: Scope) -> Test:
    left, right, sign = (
        as_type(left, right.type, scope),
        as_type(right, left.type, scope),
        node.value,
    )
    kinds = {left.type, right.type}
    lenient = kinds & {Type.EMPTY, Type.JSON} or kinds <= TEXTS - ENUMS
    if len(kinds) > 1 and not lenient:
        fault(node, f"{left.type} cannot be compared with {right.type}")
    one, other = left.evaluate, right.evaluate
    if sign in ORDERINGS:
        if unordered := kinds.difference(_ORDERED):
            fault(node, f'{min(unordered)} has no order. Compare it with "=" or "!="')
        if Type.JSON in kinds:
            return lambda *at: ordered_json(sign, one(*at), other(*at), at[0])
        return lambda *at: ordered(sign, one(*at), other(*at))
    wanted = sign == "="
    if Type.EMPTY in kinds:
        value = other if left.type is Type.EMPTY else one
        return lambda *at: is_empty(value(*at)) == wanted
    if Type.ID in kinds:
        return lambda *at: (str(one(*at)).upper() == str(other(*at)).upper()) == wanted
    return lambda *at: equal(one(*at), other(*at)) == wanted


def _membership(node: SyntaxNode, left: Typed, right: Typed, scope: Scope) -> Test:
    part, whole = left.evaluate, right.evaluate
    if right.type in LISTS:
        element = Type.ID if right.type is Type.REFS else Type.STRING
        element = right.members[0].type if right.members else element
        kinds = {left.type, element}
        if not (
            len(kinds) == 1
            or kinds & {Type.EMPTY, Type.JSON}
            or (left.type in TEXTS and right.is_all_literals)
        ):
            fault(node, f"{left.type} cannot be in a list whose elements are each {element}")
        if right.members is not None:
            members = [as_type(one, left.type, scope).evaluate for one in right.members]
            return lambda *at: contains([member(*at) for member in members], part(*at))
    elif right.type is not Type.JSON and not (
        right.type is Type.STRING and left.type in (Type.STRING, Type.JSON)
    ):
        fault(node, f'"in" needs a list on its right, or text on both sides, not {right.type}')
    return lambda *at: contains(whole(*at), part(*at))


class Filter:
    """A `where` over items. Equalities that are joined by `and` are answered by an index."""

    def __init__(self, where: SyntaxNode | None, scope: Scope) -> None:
        self._scope = scope = scope.of_items()
        self._test = condition(where, scope) if where else None
        self._keys: dict[str, Evaluate] = {}
        self._narrow: Callable[[EvaluationContext], Collection[str]] | None = None
        decided = [self._plan(test) for test in _conjuncts(where)]
        self._is_exact = all(decided)

    def ids(self, world: EvaluationContext) -> Collection[str]:
        """Return the ids of the items that match, in no order."""
        rows = world.items.rows
        found: Collection[str] = rows
        if self._narrow:
            found = [one for one in dict.fromkeys(self._narrow(world)) if one in rows]
        elif self._keys:
            fields = tuple(sorted(self._keys))
            found = world.items.having(
                fields, tuple(self._keys[one](world, _NO_ROW) for one in fields)
            )
        if self._is_exact or not self._test:
            return found
        return [one for one in found if self._test(world, rows[one])]

    def _plan(self, test: SyntaxNode) -> bool:
        """Let a test narrow the search if it can, and tell whether an index then decides it."""
        if test.kind != "in" and (test.kind, test.value) != ("compare", "="):
            return False
        for own, other in (test.parts, test.parts[::-1]):
            if own.kind != "field" or own.value not in ITEM_FIELDS or not _is_fixed(other):
                continue
            typed = as_type(expression(other, self._scope), ITEM_FIELDS[own.value], self._scope)
            value, shape = typed.evaluate, (own.value, test.kind, own is test.parts[0])
            if typed.type in (Type.EMPTY, Type.JSON):
                continue
            if shape in _NARROWINGS:
                self._narrow = partial(_NARROWINGS[shape], value)
            elif test.kind == "compare" and own.value in _INDEXED and own.value not in self._keys:
                self._keys[own.value] = value
                return True
        return False


def _conjuncts(where: SyntaxNode | None) -> list[SyntaxNode]:
    if where and where.kind == "and":
        return [one for part in where.parts for one in _conjuncts(part)]
    return [where] if where else []


def _is_fixed(node: SyntaxNode) -> bool:
    """Tell whether an expression is the same for every item, and cannot fail."""
    if node.kind == "field":
        return bool(node.value.startswith(("old.", "new.")))
    if node.kind == "list" or (node.kind == "call" and node.value in ("user", "blocks")):
        return all(map(_is_fixed, node.parts))
    return node.kind in ("literal", "parameter")


def reads_items(node: SyntaxNode | None) -> bool:
    """Tell whether a condition looks at any stored item."""
    if node is None:
        return False
    looks = node.kind in ("select", "any", "all") or (node.kind, node.value) == ("call", "blocks")
    return looks or any(map(reads_items, node.parts))
