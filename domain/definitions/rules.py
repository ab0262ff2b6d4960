"""Rules: the `when` conditions of tasks, and what makes each one hold."""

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
    """All that a rule may look at."""

    def status(self, task: str) -> TaskStatus:
        """Return how a dependency ended."""

    def value(self, key: str) -> Json:
        """Return the context's value at a key or path, or `MISSING`."""


Trace = Callable[["Rule", bool], None]
"""Is told each condition that was really evaluated, and whether it held."""


class Rule:
    """A condition on how a task's dependencies ended and on its context."""

    def holds(self, facts: Facts, trace: Trace | None = None) -> bool:
        """Evaluate the rule. It never raises."""
        verdict = self._test(facts, trace)
        if trace:
            trace(self, verdict)
        return verdict

    def _test(self, facts: Facts, trace: Trace | None) -> bool:
        raise NotImplementedError

    def conditions(self) -> Iterator["Rule"]:
        """Yield the rules at the leaves of this one, left to right."""
        yield self

    def tasks(self) -> list[str]:
        """Return the tasks whose status the rule names."""
        return [rule.task for rule in self.conditions() if isinstance(rule, TaskEnded)]


@dataclass(frozen=True)
class Always(Rule):
    """Holds whatever happened."""

    def _test(self, facts: Facts, trace: Trace | None) -> bool:
        return True

    def __str__(self) -> str:
        return "always"


STATUS_RULES = {
    "task_success": TaskStatus.COMPLETED,
    "task_failed": TaskStatus.FAILED,
    "task_skipped": TaskStatus.SKIPPED,
}


@dataclass(frozen=True)
class TaskEnded(Rule):
    """Holds when a dependency ended in the way that `test` names."""

    test: str
    task: str

    def _test(self, facts: Facts, trace: Trace | None) -> bool:
        return facts.status(self.task) is STATUS_RULES[self.test]

    def __str__(self) -> str:
        return f"{self.test}({_literal(self.task)})"


_Operator = Callable[[Json, Json], bool]


def _as_float(number: float) -> float:
    try:
        return float(number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf


def _numeric(compare: Callable[[float, float], bool]) -> _Operator:
    def test(found: Json, operand: Json) -> bool:
        numbers = is_number(found) and is_number(operand)
        return numbers and compare(_as_float(found), _as_float(operand))

    return test


def _contains(found: Json, operand: Json) -> bool:
    if isinstance(found, str):
        return isinstance(operand, str) and operand in found
    return isinstance(found, list) and any(json_equal(element, operand) for element in found)


OPERATORS: dict[str, _Operator] = {
    "equals": json_equal,
    "not_equals": lambda found, operand: not json_equal(found, operand),
    "greater_than": _numeric(operator.gt),
    "less_than": _numeric(operator.lt),
    "at_least": _numeric(operator.ge),
    "at_most": _numeric(operator.le),
    "contains": _contains,
    "not_contains": lambda found, operand: not _contains(found, operand),
    "exists": lambda found, _: found is not MISSING,
    "not_exists": lambda found, _: found is MISSING,
}
UNARY_OPERATORS = frozenset({"exists", "not_exists"})


@dataclass(frozen=True)
class ContextValue(Rule):
    """Holds when the context's value at `key` passes an operator's test."""

    key: str
    operator: str
    operand: Json = None

    def _test(self, facts: Facts, trace: Trace | None) -> bool:
        return OPERATORS[self.operator](facts.value(self.key), self.operand)

    def __str__(self) -> str:
        operand = "" if self.operator in UNARY_OPERATORS else f", {_literal(self.operand)}"
        return f"context_value({_literal(self.key)}, {self.operator}{operand})"


@dataclass(frozen=True)
class Combination(Rule):
    """Holds when all, any or none of its members do. It stops as soon as that is known."""

    mode: Literal["all", "any", "none"]
    members: tuple[Rule, ...]

    def _test(self, facts: Facts, trace: Trace | None) -> bool:
        verdicts = (member.holds(facts, trace) for member in self.members)
        if self.mode == "all":
            return all(verdicts)
        return any(verdicts) == (self.mode == "any")

    def conditions(self) -> Iterator[Rule]:
        """Yield the rules at the leaves of this one, left to right."""
        for member in self.members:
            yield from member.conditions()

    def __str__(self) -> str:
        return f"{self.mode}({', '.join(map(str, self.members))})"


def _literal(value: Json) -> str:
    return json.dumps(value, ensure_ascii=False)
