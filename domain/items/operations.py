"""What operators do to values, once the types have been checked."""

import operator
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, Protocol

from ..errors import InputError
from ..values import encode, is_number, json_equal
from ..wording import quote
from .schema import LARGEST_VALUE, Row

ORDERINGS: dict[str, Callable[[Any, Any], bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


class EvaluationError(InputError):
    """Valid text met a value that it cannot work on."""


class Items(Protocol):
    """The items as they stand."""

    @property
    def rows(self) -> Mapping[str, Row]:
        """Return them by id."""

    def having(self, fields: tuple[str, ...], values: tuple[Any, ...]) -> Collection[str]:
        """Return the ids of those with these values, without looking at the others."""

    def dependants(self, item: str) -> Collection[str]:
        """Return the ids of those that depend on an item."""


@dataclass(frozen=True, slots=True)
class EvaluationContext:
    """All that an expression may read, but for the item that a bare field means."""

    items: Items
    now: datetime
    user: str
    old: Row | None = None
    new: Row | None = None


Evaluate = Callable[[EvaluationContext, Row], Any]


def is_empty(value: Any) -> bool:
    """Tell whether a value is `empty`: no text, zero, no date, or no elements."""
    return not value


def equal(left: Any, right: Any) -> bool:
    """Compare two values. Lists are equal whatever their order."""
    if isinstance(left, tuple) and isinstance(right, tuple):
        return Counter(map(text_of, left)) == Counter(map(text_of, right))
    return json_equal(left, right)


def ordered(sign: str, left: Any, right: Any) -> bool:
    """Order two values. What is unset, or of another kind, is before and after nothing."""
    comparable = (is_number(left) and is_number(right)) or (
        type(left) is type(right) and isinstance(left, datetime | timedelta)
    )
    return comparable and ORDERINGS[sign](left, right)


def ordered_json(sign: str, left: Any, right: Any, world: EvaluationContext) -> bool:
    """Order values of an input. In a trigger no other type will do, or "500" would pass a guard."""
    for value in (left, right) if world.new or world.old else ():
        if not (value is None or is_number(value) or isinstance(value, datetime | timedelta)):
            raise EvaluationError(f'"{sign}" needs a number, and the input has {quote(value)}')
    return ordered(sign, left, right)


def contains(whole: Any, part: Any) -> bool:
    """Tell whether a list has an element, or a text a substring."""
    if isinstance(whole, str):
        return isinstance(part, str) and part in whole
    if isinstance(whole, Sequence):
        return any(json_equal(one, part) or (part is None and is_empty(one)) for one in whole)
    return False


def add(left: Any, sign: str, right: Any) -> Any:
    """Add or subtract. An unset date stays unset."""
    if left is None or right is None:
        return None
    try:
        if isinstance(left, tuple):
            others = right if isinstance(right, tuple) else (right,)
            result = left + others if sign == "+" else tuple(x for x in left if x not in others)
        else:
            result = left + right if sign == "+" else left - right
    except OverflowError:
        raise EvaluationError("a date is outside the calendar") from None
    if isinstance(result, str | tuple) and len(result) > LARGEST_VALUE:
        raise EvaluationError(f"a value has grown past {LARGEST_VALUE:,} characters or elements")
    return result


def text_of(value: Any) -> str:
    """Return a value as text: lists joined by spaces, and nothing for what is unset."""
    if isinstance(value, tuple | list):
        return " ".join(map(text_of, value))
    if isinstance(value, datetime | timedelta | str):
        return str(value)
    return "" if value is None else encode(value)
