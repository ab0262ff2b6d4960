"""Compiled triggers, and the set of triggers and statuses that governs the items."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

from ..errors import StatementError
from ..ids import derive_id
from ..values import JsonObject
from ..wording import quote
from .conditions import Predicate, compile_condition, reads_items
from .custom_schema import CustomSchema
from .expressions import compile_expression
from .functions import BUILT_IN_FUNCTIONS
from .operations import EvaluationContext, Evaluator
from .schema import DEFAULT_STATUSES, ITEM_FIELDS, RUN_FIELDS, Type
from .scope import Scope
from .shell import ShellCommand, compile_shell_command
from .statements import Change
from .syntax import CompileError, StatementTree, SyntaxNode, TriggerTree

# Which of `old` and `new` a trigger can read. An `every` trigger has no event, and so neither.
_QUALIFIERS_BY_EVENT = {"create": ("new",), "update": ("old", "new"), "delete": ("old",), "": ()}


class Trigger:
    """A compiled trigger.

    A `before` trigger has a `denial`. Any other has one action: a `change` to make, a `command` to
    run, or a `workflow` to start.
    """

    def __init__(
        self,
        text: str,
        description: str | None,
        number: int,
        statuses: Sequence[str],
        custom: CustomSchema | None = None,
    ) -> None:
        self.text = text
        self.description = description
        self.name = description or f"#{number}"
        self.change: Change | None = None
        self.command: ShellCommand | None = None
        self.workflow: Evaluator | None = None
        self._guard: Predicate | None = None
        try:
            tree = self._parse_and_compile(statuses, custom or CustomSchema())
        except CompileError as error:
            label = quote(description) if description else self.name
            raise StatementError(text, error.offset, error.cause, f"trigger {label}") from None
        self.timing = tree.timing
        self.event = tree.event
        self.about_runs = tree.about_runs
        self.denial = tree.denial
        self.interval = tree.interval
        self.reads_items = reads_items(tree.guard)
        """Whether the guard reads stored items, and not only `old` and `new`."""
        self.digest = derive_id("trigger", text)

    def applies(self, context: EvaluationContext) -> bool:
        """Evaluate the guard. An unqualified field reads `new`, or `old` for a delete."""
        if self._guard is None:
            return True
        return self._guard(context, context.new or context.old or {})

    def _parse_and_compile(self, statuses: Sequence[str], custom: CustomSchema) -> TriggerTree:
        try:
            tree = _parse(self.text)
            custom.check_trigger(tree)
            self._compile(tree, _trigger_scope(tree, statuses))
        except CompileError as error:
            from .parser import names_in

            # A custom field can cause any error, even of syntax, as in `where new.blocked deny`.
            custom.check_names(names_in(self.text, error.offset))
            raise
        return tree

    def _compile(self, tree: TriggerTree, scope: Scope) -> None:
        if tree.guard:
            self._guard = compile_condition(tree.guard, scope)
        if tree.action:
            self._compile_action(tree.action, scope)

    def _compile_action(self, action: StatementTree, scope: Scope) -> None:
        if action.argument is None:
            self.change = Change(action, scope)
        elif action.verb == "run":
            self.command = compile_shell_command(action.argument, scope)
        else:
            self.workflow = _compile_workflow_name(action.argument, scope)


def _parse(text: str) -> TriggerTree:
    from .parser import parse_trigger  # lark is slow to import, and most commands parse nothing.

    tree = parse_trigger(text)
    if tree.about_runs and tree.event == "delete":
        raise CompileError(text.index("delete"), "a run is created and updated, never deleted")
    return tree


def _trigger_scope(tree: TriggerTree, statuses: Sequence[str]) -> Scope:
    fields = RUN_FIELDS if tree.about_runs else ITEM_FIELDS
    qualified_fields = dict.fromkeys(_QUALIFIERS_BY_EVENT[tree.event], fields)
    return Scope(statuses, BUILT_IN_FUNCTIONS, fields=fields, qualified_fields=qualified_fields)


def _compile_workflow_name(node: SyntaxNode, scope: Scope) -> Evaluator:
    name = compile_expression(node, scope)
    if name.type is not Type.STRING:
        raise CompileError(node.offset, f"start takes a workflow's name, and this is {name.type}")
    return name.evaluate


class TriggerSet:
    """The triggers and statuses that apply to every change. A new item gets the first status."""

    def __init__(
        self, triggers: Sequence[Trigger] = (), statuses: Sequence[str] = DEFAULT_STATUSES
    ) -> None:
        self.triggers = tuple(triggers)
        self.statuses = tuple(statuses)

    @classmethod
    def from_json(cls, stored: JsonObject) -> Self:
        """Return the set that `to_json` wrote.

        The shell commands of a stored set are never run. A process runs only those in its own file.
        """
        statuses = stored["statuses"]
        triggers = [
            Trigger(trigger["ruki"], trigger["description"], number, statuses)
            for number, trigger in enumerate(stored["triggers"], start=1)
        ]
        return cls(triggers, statuses)

    def to_json(self) -> JsonObject:
        """Return the set as it is stored in an event."""
        triggers = [
            {"description": trigger.description, "ruki": trigger.text} for trigger in self.triggers
        ]
        return {"statuses": list(self.statuses), "triggers": triggers}

    @cached_property
    def digest(self) -> str:
        """Return the id by which an event records that its change was checked against this set."""
        triggers = [f"{trigger.name} {trigger.text}" for trigger in self.triggers]
        return derive_id(*self.statuses, *triggers)

    def on(self, timing: str, event: str = "", about_runs: bool = False) -> list[Trigger]:
        """Return the triggers for one timing and event, in the order of their definition."""
        return [
            trigger
            for trigger in self.triggers
            if (trigger.timing, trigger.event, trigger.about_runs) == (timing, event, about_runs)
        ]

    @cached_property
    def reacts_to_runs(self) -> bool:
        """Tell whether any `after` trigger is about runs."""
        return any(trigger.timing == "after" and trigger.about_runs for trigger in self.triggers)
