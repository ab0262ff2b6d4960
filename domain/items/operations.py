"""The run time of ruki: the context of an evaluation, and what each operator does to values."""

import operator
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, Protocol

from ..errors import InputError
from ..values import encode, is_number, json_equal
from ..wording import quote
from .schema import MAX_VALUE_LENGTH, Row

ORDERING_OPERATORS: dict[str, Callable[[Any, Any], bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


class EvaluationError(InputError):
    """A valid statement or trigger met a value that it cannot work on.

    The message can be stored in an event, as the reason for a denial.
    """


class Items(Protocol):
    """The current items."""

    @property
    def rows(self) -> Mapping[str, Row]:
        """Return the items by id."""

    def ids_with(self, fields: tuple[str, ...], values: tuple[Any, ...]) -> Collection[str]:
        """Return the ids of the items whose `fields` equal `values`, from an index."""

    def dependants(self, item: str) -> Collection[str]:
        """Return the ids of the items that depend on `item`."""


@dataclass(frozen=True, slots=True)
class EvaluationContext:
    """Everything that an expression can read, apart from the current row.

    In a trigger, `old` and `new` are the item or the run before and after the change.
    """

    items: Items
    now: datetime
    user: str
    old: Row | None = None
    new: Row | None = None


Evaluator = Callable[[EvaluationContext, Row], Any]
"""Returns an expression's value. The row is the one that unqualified fields refer to."""


def constant_evaluator(value: Any) -> Evaluator:
    """Return an evaluator that always gives `value`."""
    return lambda context, row: value


def is_empty(value: Any) -> bool:
    """Tell whether a value equals `empty`: no text, zero, no date, or no elements."""
    return not value


def equal(left: Any, right: Any) -> bool:
    """Tell whether two values are equal. The order of a list's elements does not matter."""
    if isinstance(left, tuple) and isinstance(right, tuple):
        return Counter(map(text_of, left)) == Counter(map(text_of, right))
    return json_equal(left, right)


def same_id(left: Any, right: Any) -> bool:
    """Tell whether two values are the same item id, in any letter case."""
    return str(left).upper() == str(right).upper()


def compare_order(symbol: str, left: Any, right: Any) -> bool:
    """Apply `<`, `<=`, `>` or `>=`. It is false if a value is unset or the types differ."""
    both_are_numbers = is_number(left) and is_number(right)
    if both_are_numbers or (type(left) is type(right) and _is_time(left)):
        return ORDERING_OPERATORS[symbol](left, right)
    return False


def compare_input_order(symbol: str, left: Any, right: Any, context: EvaluationContext) -> bool:
    """Apply `<`, `<=`, `>` or `>=` where a value comes from a run's input.

    In a trigger, a value that has no order is an error and not just false. Otherwise the text
    "500" would get past a guard that denies `amount > 100`.
    """
    is_in_trigger = bool(context.new or context.old)
    if is_in_trigger:
        for value in (left, right):
            if not (value is None or is_number(value) or _is_time(value)):
                raise EvaluationError(
                    f'"{symbol}" needs a number, and the input has {quote(value)}'
                )
    return compare_order(symbol, left, right)


def _is_time(value: Any) -> bool:
    return isinstance(value, datetime | timedelta)


def contains(container: Any, element: Any) -> bool:
    """Tell whether a list has an element, or a text has a substring."""
    if isinstance(container, str):
        return isinstance(element, str) and element in container
    if not isinstance(container, Sequence):
        return False
    if element is None:
        return any(is_empty(member) for member in container)
    return any(json_equal(member, element) for member in container)


def add_or_subtract(left: Any, sign: str, right: Any) -> Any:
    """Apply `+` or `-`. If either value is an unset date, so is the result."""
    if left is None or right is None:
        return None
    try:
        if isinstance(left, tuple):
            result = _change_list(left, sign, right)
        elif sign == "+":
            result = left + right
        else:
            result = left - right
    except OverflowError:
        raise EvaluationError("a date is outside the calendar") from None
    if isinstance(result, str | tuple) and len(result) > MAX_VALUE_LENGTH:
        raise EvaluationError(f"a value has grown past {MAX_VALUE_LENGTH:,} characters or elements")
    return result


def _change_list(elements: tuple[Any, ...], sign: str, operand: Any) -> tuple[Any, ...]:
    others = operand if isinstance(operand, tuple) else (operand,)
    if sign == "+":
        return elements + others
    return tuple(element for element in elements if element not in others)


def text_of(value: Any) -> str:
    """Return a value as text. A list is joined by spaces, and an unset value is empty."""
    if value is None:
        return ""
    if isinstance(value, tuple | list):
        return " ".join(text_of(element) for element in value)
    if isinstance(value, datetime | timedelta | str):
        return str(value)
    return encode(value)
