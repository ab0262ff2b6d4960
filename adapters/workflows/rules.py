"""Functions that build rules in Python. Each matches the rule of the same name in a file."""

from collections.abc import Callable
from typing import Any, Literal, Self

from ...domain.conversion import as_json
from ...domain.definitions.rule_parser import parse_rule
from ...domain.definitions.rules import Always, Combination, Rule, TaskEnded
from ...domain.values import MISSING, encode

TaskRef = str | Callable[..., Any]
"""A task's name, or its function."""

always: Rule = Always()
"""A rule that is true however the dependencies ended."""


def task_success(task: TaskRef) -> Rule:
    """Return a rule that is true if the dependency completed."""
    return TaskEnded("task_success", _provisional_name(task))


def task_failed(task: TaskRef) -> Rule:
    """Return a rule that is true if the dependency's last attempt failed."""
    return TaskEnded("task_failed", _provisional_name(task))


def task_skipped(task: TaskRef) -> Rule:
    """Return a rule that is true if the dependency was skipped."""
    return TaskEnded("task_skipped", _provisional_name(task))


def context_value(key: str, operator: str, value: Any = MISSING) -> Rule:
    """Return a rule that tests a context value with an operator, such as `"greater_than"`."""
    arguments = [encode(key), encode(operator)]
    if value is not MISSING:
        arguments.append(encode(as_json(value)))
    return parse_rule(f"context_value({', '.join(arguments)})")


def all_of(*rules: Rule | str) -> Rule:
    """Return a rule that is true if all the rules are. In a file, this is `all(…)`."""
    return _combine("all", rules)


def any_of(*rules: Rule | str) -> Rule:
    """Return a rule that is true if any of the rules is. In a file, this is `any(…)`."""
    return _combine("any", rules)


def none_of(*rules: Rule | str) -> Rule:
    """Return a rule that is true if none of the rules is. In a file, this is `none(…)`."""
    return _combine("none", rules)


def resolve_task_names(rule: Rule, name_of: Callable[[TaskRef], str]) -> Rule:
    """Return the rule with each function that it refers to replaced by its task's name."""
    if isinstance(rule, Combination):
        members = tuple(resolve_task_names(member, name_of) for member in rule.members)
        return Combination(rule.mode, members)
    if isinstance(rule, TaskEnded) and isinstance(rule.task, _FunctionName):
        return TaskEnded(rule.test, name_of(rule.task.function))
    return rule


class _FunctionName(str):
    """The name of a function, which also remembers the function.

    A function can be added to a workflow under another name. A rule is built before it is given to
    a workflow, so it holds this until `resolve_task_names` finds the task's real name.
    """

    function: Callable[..., Any]

    def __new__(cls, function: Callable[..., Any]) -> Self:
        name = super().__new__(cls, getattr(function, "__name__", "?"))
        name.function = function
        return name


def _provisional_name(task: TaskRef) -> str:
    return task if isinstance(task, str) else _FunctionName(task)


def _combine(mode: Literal["all", "any", "none"], rules: tuple[Rule | str, ...]) -> Rule:
    return Combination(mode, tuple(_as_rule(rule) for rule in rules))


def _as_rule(rule: Rule | str) -> Rule:
    return rule if isinstance(rule, Rule) else parse_rule(str(rule))
