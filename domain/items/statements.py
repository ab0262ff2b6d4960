"""Checks statements, and works out what each would select or write."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ..errors import StatementError
from ..wording import quote
from . import schema
from .conditions import Filter, condition
from .expressions import LISTS, Scope, Typed, as_type, expression, fault, field_type
from .operations import Evaluate, EvaluationContext, EvaluationError, text_of
from .schema import ITEM_FIELDS, RUN_FIELDS, Row, Type
from .shell import shell_command
from .syntax import FaultError, Statement, SyntaxNode


class Query:
    """A checked `select`, of items or of runs."""

    def __init__(self, tree: Statement, scope: Scope) -> None:
        self.of_runs = [node.value for node in tree.fields] == ["runs"]
        known, chosen = (RUN_FIELDS, ()) if self.of_runs else (ITEM_FIELDS, tree.fields)
        self.fields = _distinct(chosen, known) or list(known)
        self._filter = Filter(None if self.of_runs else tree.where, scope)
        run_scope = Scope(scope.statuses, RUN_FIELDS, {}, scope.parameters)
        self._run_test = condition(tree.where, run_scope) if self.of_runs and tree.where else None
        _distinct([key for key, _ in tree.order], known)
        for key, _ in tree.order:
            if known[key.value] in (*LISTS, Type.RECURRENCE, Type.JSON):
                fault(key, f"{key.value} is {known[key.value]}, which has no order")
        self.order = [(key.value, descends) for key, descends in tree.order]
        self.limit, self.sink, self.command = tree.limit, tree.sink and tree.sink.verb, None
        if tree.sink and not chosen:
            raise FaultError(tree.sink.at, "a pipe needs named fields, as in: select id, title | …")
        if tree.sink and tree.sink.argument:
            self.command = shell_command(tree.sink.argument, scope)

    def of_items(self, world: EvaluationContext) -> list[Row]:
        """Return the items that it selects."""
        rows = map(world.items.rows.__getitem__, self._filter.ids(world))
        return self.arrange(sorted(rows, key=schema.natural_order))

    def wants_run(self, world: EvaluationContext, run: Row) -> bool:
        """Tell whether it selects a run."""
        return not self._run_test or self._run_test(world, run)

    def arrange(self, rows: list[Row]) -> list[Row]:
        """Sort and cut rows, and keep the selected fields."""
        for name, descends in reversed(self.order):
            keyed = [((row[name] is not None, row[name]), row) for row in rows]
            rows = [row for _, row in sorted(keyed, key=lambda pair: pair[0], reverse=descends)]
        return [{name: row[name] for name in self.fields} for row in rows[: self.limit]]


class Change:
    """A checked `create`, `update` or `delete`."""

    def __init__(self, tree: Statement, scope: Scope) -> None:
        self.verb, scope = tree.verb, scope.of_items()
        self._filter = Filter(tree.where, scope)
        _distinct([name for name, _ in tree.assignments], ITEM_FIELDS)
        self._assignments = [
            (name.value, _assigned(name, expression(value, scope), scope))
            for name, value in tree.assignments
        ]

    def targets(self, world: EvaluationContext) -> list[Row]:
        """Return the items that an update or a delete is about, in their natural order."""
        return sorted(
            map(world.items.rows.__getitem__, self._filter.ids(world)), key=schema.natural_order
        )

    def compute(self, world: EvaluationContext, row: Row) -> Row:
        """Return an item after the assignments, left to right, or raise `EvaluationError`."""
        new = dict(row)
        for name, evaluate in self._assignments:
            value = evaluate(world, new)
            if name in schema.RANGES and value not in schema.RANGES[name]:
                raise EvaluationError(_out_of_range(name, value))
            if name == "title" and not (value := value.strip()):
                raise EvaluationError("title cannot be blank")
            new[name] = tuple(sorted(value)) if isinstance(value, tuple) else value
        return new


def check_statement(
    text: str, statuses: Sequence[str], parameters: Mapping[str, Any]
) -> Query | Change:
    """Return a statement that is ready to run, or raise `StatementError`."""
    from .parser import parse_statement  # lark is slow to import, and most commands parse nothing.

    try:
        tree, scope = parse_statement(text), Scope(statuses, parameters=parameters)
        return Query(tree, scope) if tree.verb == "select" else Change(tree, scope)
    except FaultError as error:
        raise StatementError(text, error.at, error.cause) from None


def typed_change(
    verb: str, item: str | None, fields: Mapping[str, Any], statuses: Sequence[str]
) -> Change:
    """Return the change that a typed call stands for. It is checked as the same text would be."""
    named = SyntaxNode(
        "compare", 0, "=", (SyntaxNode("field", 0, "id"), SyntaxNode("parameter", 0, ""))
    )
    assignments = tuple(
        (SyntaxNode("field", 0, name), SyntaxNode("parameter", 0, name)) for name in fields
    )
    try:
        tree = Statement(verb, 0, None if item is None else named, assignments)
        return Change(tree, Scope(statuses, parameters={**fields, "": item}))
    except FaultError as error:
        raise StatementError("", 0, error.cause) from None


def _distinct(names: Iterable[SyntaxNode], known: Mapping[str, Type]) -> list[str]:
    seen: list[str] = []
    for node in names:
        field_type(node, known, node.value)
        if node.value in seen:
            fault(node, f"{node.value} is named twice")
        seen.append(node.value)
    return seen


def _assigned(name: SyntaxNode, value: Typed, scope: Scope) -> Evaluate:
    field, kind = name.value, ITEM_FIELDS[name.value]
    if field in schema.IMMUTABLE:
        fault(name, f"{field} cannot be changed")
    if value.type is Type.EMPTY:
        if field in schema.REQUIRED:
            fault(value.node, f"{field} is required, and cannot be empty")
        return lambda *_: schema.BLANKS.get(kind, "")
    if value.type is Type.JSON and (kind is Type.STRING or field in schema.RANGES):
        return _from_input(field, value.evaluate)
    value = as_type(value, kind, scope)
    if value.members is not None and kind is Type.STRINGS:
        fits = all(member.type is Type.STRING for member in value.members)
    elif value.members is not None and kind is Type.REFS:
        texts = all(member.type in (Type.STRING, Type.ID) for member in value.members)
        fits = value.is_all_literals or (value.type is kind and texts)
    else:
        fits = value.type is kind or (kind, value.type) == (Type.STRING, Type.ID)
    if not fits:
        fault(
            value.node,
            f"{field} takes {kind}, and this is {'another list' if value.members else value.type}",
        )
    if field in schema.RANGES and value.node.kind in ("literal", "parameter"):
        given = (
            value.node.value if value.node.kind == "literal" else scope.parameters[value.node.value]
        )
        if given not in schema.RANGES[field]:
            fault(value.node, _out_of_range(field, given))
    return value.evaluate


def _from_input(field: str, evaluate: Evaluate) -> Evaluate:
    def convert(world: EvaluationContext, row: Row) -> Any:
        value = evaluate(world, row)
        if field in schema.RANGES and type(value) is not int:
            raise EvaluationError(_out_of_range(field, value))
        return value if field in schema.RANGES else text_of(value)

    return convert


def _out_of_range(field: str, value: object) -> str:
    allowed = schema.RANGES[field]
    return f"{field} must be from {allowed[0]} to {allowed[-1]}, not {quote(value)}"
