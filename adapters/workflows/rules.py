"""Rules written in Python. Each is the twin of the rule of the same name in a file."""

from collections.abc import Callable
from typing import Any, Literal, Self

from ...domain.definitions.rule_parser import parse_rule
from ...domain.definitions.rules import Always, Combination, Rule, TaskEnded
from ...domain.values import MISSING, as_json, encode

TaskRef = str | Callable[..., Any]
"""A task's name, or the function that it was made from."""


class _FunctionName(str):
    """A function's own name, until a workflow says which task the function is."""

    function: Callable[..., Any]

    def __new__(cls, function: Callable[..., Any]) -> Self:
        name = super().__new__(cls, getattr(function, "__name__", "?"))
        name.function = function
        return name


def _name(task: TaskRef) -> str:
    return task if isinstance(task, str) else _FunctionName(task)


always: Rule = Always()
"""Holds however the dependencies ended."""


def task_success(task: TaskRef) -> Rule:
    """Hold when that dependency completed."""
    return TaskEnded("task_success", _name(task))


def task_failed(task: TaskRef) -> Rule:
    """Hold when that dependency failed, after its last attempt."""
    return TaskEnded("task_failed", _name(task))


def task_skipped(task: TaskRef) -> Rule:
    """Hold when that dependency was skipped."""
    return TaskEnded("task_skipped", _name(task))


def context_value(key: str, operator: str, value: Any = MISSING) -> Rule:
    """Hold when the context's value at `key` passes an operator, such as `"greater_than"`."""
    operand = "" if value is MISSING else f", {encode(as_json(value))}"
    return parse_rule(f"context_value({encode(key)}, {encode(operator)}{operand})")


def all_of(*rules: Rule | str) -> Rule:
    """Hold when every member does. In a file it is `all(…)`."""
    return _combine("all", rules)


def any_of(*rules: Rule | str) -> Rule:
    """Hold when some member does. In a file it is `any(…)`."""
    return _combine("any", rules)


def none_of(*rules: Rule | str) -> Rule:
    """Hold when no member does. In a file it is `none(…)`."""
    return _combine("none", rules)


def _combine(mode: Literal["all", "any", "none"], rules: tuple[Rule | str, ...]) -> Rule:
    members = (rule if isinstance(rule, Rule) else parse_rule(str(rule)) for rule in rules)
    return Combination(mode, tuple(members))


def with_names(rule: Rule, name_of: Callable[[TaskRef], str]) -> Rule:
    """Return a rule in which each function has given way to the name of its task."""
    if isinstance(rule, Combination):
        return Combination(rule.mode, tuple(with_names(one, name_of) for one in rule.members))
    if isinstance(rule, TaskEnded) and isinstance(rule.task, _FunctionName):
        return TaskEnded(rule.test, name_of(rule.task.function))
    return rule
