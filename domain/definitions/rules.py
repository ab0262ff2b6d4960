"""Rules: the `when` conditions of tasks, and how they are evaluated."""

import json
import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, Protocol

from ..statuses import TaskStatus
from ..values import MISSING, Json, is_number, json_equal

MAX_RULE_NESTING = 32


class Facts(Protocol):
    """The state of a run that a rule can read."""

    def status(self, task: str) -> TaskStatus:
        """Return how a dependency ended."""

    def value(self, key: str) -> Json:
        """Return the context's value at a key or path, or `MISSING`."""


Trace = Callable[["Rule", bool], None]
"""A callback that receives each rule that was evaluated, and whether that rule held."""


class Rule:
    """A condition on how a task's dependencies ended and on its context."""

    def holds(self, facts: Facts, trace: Trace | None = None) -> bool:
        """Evaluate the rule. This never raises, whatever the context holds."""
        result = self._evaluate(facts, trace)
        if trace:
            trace(self, result)
        return result

    def _evaluate(self, facts: Facts, trace: Trace | None) -> bool:
        raise NotImplementedError

    def conditions(self) -> Iterator["Rule"]:
        """Yield the leaves of this rule (all but the combinations), left to right."""
        yield self

    def tasks(self) -> list[str]:
        """Return the names of the tasks whose status the rule tests."""
        return [rule.task for rule in self.conditions() if isinstance(rule, TaskEnded)]


@dataclass(frozen=True)
class Always(Rule):
    """Holds however the dependencies ended."""

    def _evaluate(self, facts: Facts, trace: Trace | None) -> bool:
        return True

    def __str__(self) -> str:
        return "always"


STATUS_RULES = {
    "task_success": TaskStatus.COMPLETED,
    "task_failed": TaskStatus.FAILED,
    "task_skipped": TaskStatus.SKIPPED,
}
"""The name of each rule that tests a dependency, and the status for which it holds."""


@dataclass(frozen=True)
class TaskEnded(Rule):
    """Holds when a dependency ended in the way that `test` names."""

    test: str
    task: str

    def _evaluate(self, facts: Facts, trace: Trace | None) -> bool:
        return facts.status(self.task) is STATUS_RULES[self.test]

    def __str__(self) -> str:
        return f"{self.test}({_json_text(self.task)})"


_Operator = Callable[[Json, Json], bool]
"""Compares a value from the context, which may be `MISSING`, with a rule's operand."""


def _as_float(number: float) -> float:
    try:
        return float(number)
    except OverflowError:  # JSON integers have no size limit.
        return math.inf if number > 0 else -math.inf


def _numeric(compare: Callable[[float, float], bool]) -> _Operator:
    """Return an operator that compares two numbers, and is false for any other values."""

    def test(value: Json, operand: Json) -> bool:
        if not (is_number(value) and is_number(operand)):
            return False
        return compare(_as_float(value), _as_float(operand))

    return test


def _contains(value: Json, operand: Json) -> bool:
    if isinstance(value, str):
        return isinstance(operand, str) and operand in value
    if isinstance(value, list):
        return any(json_equal(element, operand) for element in value)
    return False


OPERATORS: dict[str, _Operator] = {
    "equals": json_equal,
    "not_equals": lambda value, operand: not json_equal(value, operand),
    "greater_than": _numeric(operator.gt),
    "less_than": _numeric(operator.lt),
    "at_least": _numeric(operator.ge),
    "at_most": _numeric(operator.le),
    "contains": _contains,
    "not_contains": lambda value, operand: not _contains(value, operand),
    "exists": lambda value, _: value is not MISSING,
    "not_exists": lambda value, _: value is MISSING,
}
UNARY_OPERATORS = frozenset({"exists", "not_exists"})


@dataclass(frozen=True)
class ContextValue(Rule):
    """Holds when the context's value at `key` passes an operator's test."""

    key: str
    operator: str
    operand: Json = None

    def _evaluate(self, facts: Facts, trace: Trace | None) -> bool:
        return OPERATORS[self.operator](facts.value(self.key), self.operand)

    def __str__(self) -> str:
        arguments = [_json_text(self.key), self.operator]
        if self.operator not in UNARY_OPERATORS:
            arguments.append(_json_text(self.operand))
        return f"context_value({', '.join(arguments)})"


@dataclass(frozen=True)
class Combination(Rule):
    """Holds when all, any or none of its members hold. Evaluation short-circuits."""

    mode: Literal["all", "any", "none"]
    members: tuple[Rule, ...]

    def _evaluate(self, facts: Facts, trace: Trace | None) -> bool:
        results = (member.holds(facts, trace) for member in self.members)
        if self.mode == "all":
            return all(results)
        if self.mode == "any":
            return any(results)
        return not any(results)

    def conditions(self) -> Iterator[Rule]:
        """Yield the leaves of this rule (all but the combinations), left to right."""
        for member in self.members:
            yield from member.conditions()

    def __str__(self) -> str:
        return f"{self.mode}({', '.join(map(str, self.members))})"


def _json_text(value: Json) -> str:
    return json.dumps(value, ensure_ascii=False)
