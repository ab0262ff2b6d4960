"""The built-in functions of ruki."""

from datetime import datetime

from ..wording import count
from .expressions import compile_expression
from .filters import ItemFilter
from .operations import EvaluationContext
from .schema import Row, Type, midnight, next_date
from .scope import CallCompiler, Expression, Scope
from .syntax import CompileError, SyntaxNode


def _compile_now(call: SyntaxNode, scope: Scope) -> Expression:
    _check_argument_count(call, 0)
    return Expression(call, Type.TIMESTAMP, lambda context, row: context.now)


def _compile_today(call: SyntaxNode, scope: Scope) -> Expression:
    _check_argument_count(call, 0)
    return Expression(call, Type.DATE, lambda context, row: midnight(context.now))


def _compile_user(call: SyntaxNode, scope: Scope) -> Expression:
    _check_argument_count(call, 0)
    return Expression(call, Type.STRING, lambda context, row: context.user)


def _compile_count(call: SyntaxNode, scope: Scope) -> Expression:
    """`count(select where …)` is the number of items that match."""
    subquery = _only_argument(call)
    if subquery.kind != "select":
        cause = "count takes a select, as in count(select where points > 3)"
        raise CompileError(subquery.offset, cause)
    where = subquery.children[0] if subquery.children else None
    item_filter = ItemFilter(where, scope)
    return Expression(call, Type.INT, lambda context, row: len(item_filter.matching_ids(context)))


def _compile_blocks(call: SyntaxNode, scope: Scope) -> Expression:
    """`blocks(id)` is the ids of the items that depend on that item."""
    item_id = compile_expression(_only_argument(call), scope)
    if item_id.type is not Type.ID and item_id.constant_text is None:
        raise CompileError(item_id.node.offset, f"blocks takes an id, and this is {item_id.type}")

    def evaluate(context: EvaluationContext, row: Row) -> tuple[str, ...]:
        dependants = context.items.dependants(item_id.evaluate(context, row).upper())
        return tuple(sorted(dependants))

    return Expression(call, Type.ID_LIST, evaluate)


def _compile_next_date(call: SyntaxNode, scope: Scope) -> Expression:
    """`next_date(recurrence)` is the first day after today on which the recurrence falls."""
    recurrence = compile_expression(_only_argument(call), scope)
    if recurrence.type is not Type.RECURRENCE:
        cause = f"next_date takes a recurrence field, and this is {recurrence.type}"
        raise CompileError(recurrence.node.offset, cause)

    def evaluate(context: EvaluationContext, row: Row) -> datetime | None:
        return next_date(recurrence.evaluate(context, row), midnight(context.now))

    return Expression(call, Type.DATE, evaluate)


def _check_argument_count(call: SyntaxNode, expected: int) -> None:
    if len(call.children) != expected:
        raise CompileError(call.offset, f"{call.value} takes {count(expected, 'argument')}")


def _only_argument(call: SyntaxNode) -> SyntaxNode:
    _check_argument_count(call, 1)
    return call.children[0]


BUILT_IN_FUNCTIONS: dict[str, CallCompiler] = {
    "now": _compile_now,
    "today": _compile_today,
    "user": _compile_user,
    "count": _compile_count,
    "blocks": _compile_blocks,
    "next_date": _compile_next_date,
}
"""The functions to put in the `Scope` of a statement or a trigger."""
