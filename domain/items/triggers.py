"""Checks triggers, and holds a set of them with the statuses that they speak of."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

from ..errors import StatementError
from ..ids import derive_id
from ..values import JsonObject
from ..wording import quote
from .conditions import Test, condition, reads_items
from .expressions import Scope, expression, fault
from .operations import Evaluate, EvaluationContext
from .schema import DEFAULT_STATUSES, ITEM_FIELDS, RUN_FIELDS, Type
from .shell import ShellCommand, shell_command
from .statements import Change
from .syntax import FaultError

_SIDES = {"create": ("new",), "update": ("old", "new"), "delete": ("old",), "": ()}


class Trigger:
    """A checked trigger. Its action is one of `change`, `command` and `workflow`."""

    def __init__(
        self, text: str, description: str | None, number: int, statuses: Sequence[str]
    ) -> None:
        self.text, self.description = text, description
        self.name = description or f"#{number}"
        self.change: Change | None = None
        self.command: ShellCommand | None = None
        self.workflow: Evaluate | None = None
        try:
            self._check(statuses)
        except FaultError as error:
            name = quote(description) if description else self.name
            raise StatementError(text, error.at, error.cause, f"trigger {name}") from None
        self.digest = derive_id("trigger", text)

    def _check(self, statuses: Sequence[str]) -> None:
        from .parser import parse_trigger  # lark is slow to import.

        tree = parse_trigger(self.text)
        self.kind = (tree.timing, tree.event, tree.about_runs)
        self.denial, self.interval, self.reads_items = (
            tree.denial,
            tree.interval,
            reads_items(tree.guard),
        )
        if tree.about_runs and tree.event == "delete":
            raise FaultError(
                self.text.index("delete"), "a run is created and updated, never deleted"
            )
        fields = RUN_FIELDS if tree.about_runs else ITEM_FIELDS
        scope = Scope(statuses, fields, dict.fromkeys(_SIDES[tree.event], fields))
        self._guard: Test | None = condition(tree.guard, scope) if tree.guard else None
        if not (action := tree.action):
            return
        if not action.argument:
            self.change = Change(action, scope)
        elif action.verb == "run":
            self.command = shell_command(action.argument, scope)
        elif (name := expression(action.argument, scope)).type is Type.STRING:
            self.workflow = name.evaluate
        else:
            fault(action.argument, f"start takes a workflow's name, and this is {name.type}")

    def applies(self, world: EvaluationContext) -> bool:
        """Decide the guard. A bare field is the new one's, or for a delete the old one's."""
        return not self._guard or self._guard(world, world.new or world.old or {})


class TriggerSet:
    """The triggers and statuses that a change must pass. The first status is that of a new item."""

    def __init__(
        self, triggers: Sequence[Trigger] = (), statuses: Sequence[str] = DEFAULT_STATUSES
    ) -> None:
        self.triggers, self.statuses = tuple(triggers), tuple(statuses)

    @classmethod
    def from_json(cls, stored: JsonObject) -> Self:
        """Read what `to_json` wrote. No command in it is ever run from here."""
        statuses, texts = stored["statuses"], enumerate(stored["triggers"], 1)
        return cls(
            [Trigger(one["ruki"], one["description"], n, statuses) for n, one in texts], statuses
        )

    def to_json(self) -> JsonObject:
        """Return the set as it is recorded."""
        triggers = [{"description": one.description, "ruki": one.text} for one in self.triggers]
        return {"statuses": list(self.statuses), "triggers": triggers}

    @cached_property
    def digest(self) -> str:
        """Return the name by which a change says that it passed this set."""
        return derive_id(*self.statuses, *(f"{one.name} {one.text}" for one in self.triggers))

    def on(self, timing: str, event: str = "", about_runs: bool = False) -> list[Trigger]:
        """Return the triggers of one kind, in the order of their definition."""
        return [one for one in self.triggers if one.kind == (timing, event, about_runs)]

    @property
    def reacts_to_runs(self) -> bool:
        """Tell whether any trigger follows the transitions of runs."""
        return bool(self.on("after", "create", True) or self.on("after", "update", True))
