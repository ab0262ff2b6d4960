"""Compiles statements into queries and changes, which work out what to select or write."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from ..errors import StatementError
from .assignments import compile_assignment
from .conditions import Predicate, compile_condition
from .expressions import field_type
from .filters import ItemFilter
from .functions import BUILT_IN_FUNCTIONS
from .operations import EvaluationContext
from .schema import ITEM_FIELDS, LIST_TYPES, RUN_FIELDS, Row, Type, default_sort_key
from .scope import Scope
from .shell import ShellCommand, compile_shell_command
from .syntax import Assignment, CompileError, SortKey, StatementTree, SyntaxNode

_UNSORTABLE_TYPES = LIST_TYPES | {Type.RECURRENCE, Type.JSON}

# The parameter that holds the item's id in `change_from_fields`. No field has this name.
_ITEM_ID_PARAMETER = ""


class Query:
    """A compiled `select`, of items or of runs."""

    def __init__(self, tree: StatementTree, scope: Scope) -> None:
        # The grammar reads `select runs` as the selection of a field called "runs".
        self.selects_runs = [node.value for node in tree.fields] == ["runs"]
        available_fields = RUN_FIELDS if self.selects_runs else ITEM_FIELDS
        named_fields = () if self.selects_runs else tree.fields
        _check_field_names(named_fields, available_fields)
        self.fields: list[str] = [node.value for node in named_fields] or list(available_fields)

        self._item_filter = ItemFilter(None if self.selects_runs else tree.where, scope)
        self._run_predicate: Predicate | None = None
        if self.selects_runs and tree.where:
            self._run_predicate = compile_condition(tree.where, replace(scope, fields=RUN_FIELDS))

        _check_sort_keys(tree.order, available_fields)
        self.order = [(key.field.value, key.descending) for key in tree.order]
        self.limit = tree.limit

        self.sink: str | None = None
        """The verb of the action that the rows are piped into."""
        self.command: ShellCommand | None = None
        if tree.sink:
            if not named_fields:
                cause = "a pipe needs named fields, as in: select id, title | …"
                raise CompileError(tree.sink.offset, cause)
            self.sink = tree.sink.verb
            if tree.sink.argument:
                self.command = compile_shell_command(tree.sink.argument, scope)

    def select_items(self, context: EvaluationContext) -> list[Row]:
        """Return the result of a query of items."""
        return self.arrange(_matching_items(self._item_filter, context))

    def matches_run(self, context: EvaluationContext, run: Row) -> bool:
        """Tell whether a run matches the `where` of a query of runs."""
        return self._run_predicate is None or self._run_predicate(context, run)

    def arrange(self, rows: list[Row]) -> list[Row]:
        """Apply `order by` and `limit` to matching rows, and keep only the selected fields."""
        # Sorting is stable, so sorting by the last key first orders the rows by all the keys.
        for field, descending in reversed(self.order):
            rows = sorted(rows, key=partial(_sort_value, field), reverse=descending)
        return [{field: row[field] for field in self.fields} for row in rows[: self.limit]]


class Change:
    """A compiled `create`, `update` or `delete`."""

    def __init__(self, tree: StatementTree, scope: Scope) -> None:
        scope = scope.with_item_fields()
        self.verb = tree.verb
        self._item_filter = ItemFilter(tree.where, scope)
        _check_field_names([assignment.field for assignment in tree.assignments], ITEM_FIELDS)
        self._assignments = {
            assignment.field.value: compile_assignment(assignment, scope)
            for assignment in tree.assignments
        }

    def targets(self, context: EvaluationContext) -> list[Row]:
        """Return the items that an update or a delete applies to, in the default order."""
        return _matching_items(self._item_filter, context)

    def compute(self, context: EvaluationContext, row: Row) -> Row:
        """Return an item after the assignments, or raise `EvaluationError`.

        Assignments run left to right, and each one sees the results of those before it.
        """
        updated = dict(row)
        for field, evaluate in self._assignments.items():
            updated[field] = evaluate(context, updated)
        return updated


def compile_statement(
    text: str, statuses: Sequence[str], parameters: Mapping[str, Any]
) -> Query | Change:
    """Parse and compile a statement, or raise `StatementError`."""
    from .parser import parse_statement  # lark is slow to import, and most commands parse nothing.

    scope = Scope(statuses, BUILT_IN_FUNCTIONS, parameters=parameters)
    try:
        tree = parse_statement(text)
        if tree.verb == "select":
            return Query(tree, scope)
        return Change(tree, scope)
    except CompileError as error:
        raise StatementError(text, error.offset, error.cause) from None


def change_from_fields(
    verb: str, item: str | None, fields: Mapping[str, Any], statuses: Sequence[str]
) -> Change:
    """Return the change for a call such as `update_item(item, **fields)`.

    It is compiled from the tree of `update where id = $item set title=$title …`, so the call is
    checked exactly as that statement would be.
    """

    def node(kind: str, name: str) -> SyntaxNode:
        return SyntaxNode(kind, offset=0, value=name)

    where = None
    if item is not None:
        sides = (node("field", "id"), node("parameter", _ITEM_ID_PARAMETER))
        where = SyntaxNode("compare", offset=0, value="=", children=sides)
    assignments = tuple(Assignment(node("field", name), node("parameter", name)) for name in fields)
    tree = StatementTree(verb, offset=0, where=where, assignments=assignments)
    scope = Scope(statuses, BUILT_IN_FUNCTIONS, parameters={**fields, _ITEM_ID_PARAMETER: item})
    try:
        return Change(tree, scope)
    except CompileError as error:
        raise StatementError("", 0, error.cause) from None


def _check_field_names(nodes: Iterable[SyntaxNode], fields: Mapping[str, Type]) -> None:
    """Raise `CompileError` if a field does not exist or is named twice."""
    seen = set()
    for node in nodes:
        field_type(node, fields, node.value)
        if node.value in seen:
            raise CompileError(node.offset, f"{node.value} is named twice")
        seen.add(node.value)


def _check_sort_keys(keys: Iterable[SortKey], fields: Mapping[str, Type]) -> None:
    nodes = [key.field for key in keys]
    _check_field_names(nodes, fields)
    for node in nodes:
        key_type = fields[node.value]
        if key_type in _UNSORTABLE_TYPES:
            raise CompileError(node.offset, f"{node.value} is {key_type}, which has no order")


def _matching_items(item_filter: ItemFilter, context: EvaluationContext) -> list[Row]:
    rows = context.items.rows
    matches = [rows[item_id] for item_id in item_filter.matching_ids(context)]
    return sorted(matches, key=default_sort_key)


def _sort_value(field: str, row: Row) -> tuple[bool, Any]:
    """Return a sort key that puts unset values first, and never compares them with set ones."""
    value = row[field]
    return value is not None, value
