"""The built-in functions."""

from ..wording import choices, count, quote
from .conditions import Filter
from .expressions import Scope, Typed, expression, fault
from .operations import Evaluate
from .schema import Type, midnight, next_date
from .syntax import SyntaxNode

_PLAIN: dict[str, tuple[Type, Evaluate]] = {
    "now": (Type.TIMESTAMP, lambda world, _: world.now),
    "today": (Type.DATE, lambda world, _: midnight(world.now)),
    "user": (Type.STRING, lambda world, _: world.user),
}
_NAMES = (*_PLAIN, "count", "blocks", "next_date")


def call(node: SyntaxNode, scope: Scope) -> Typed:
    """Return a call with its type, or raise `FaultError`."""
    name = node.value
    if name not in _NAMES:
        hint = choices(name, _NAMES)
        fault(node, f"there is no function {quote(name)}.{hint}")
    if len(node.parts) != (arity := int(name not in _PLAIN)):
        fault(node, f"{name} takes {count(arity, 'argument')}")
    if name in _PLAIN:
        return Typed(node, *_PLAIN[name])
    [part] = node.parts
    if name == "count":
        if part.kind != "select":
            fault(part, "count takes a select, as in count(select where points > 3)")
        matching = Filter(part.parts[0] if part.parts else None, scope)
        return Typed(node, Type.INT, lambda world, _: len(matching.ids(world)))
    argument = expression(part, scope)
    value = argument.evaluate
    if name == "blocks":
        if argument.type is not Type.ID and argument.text is None:
            fault(part, f"blocks takes an id, and this is {argument.type}")
        return Typed(
            node, Type.REFS, lambda w, row: (*sorted(w.items.dependants(value(w, row).upper())),)
        )
    if argument.type is not Type.RECURRENCE:
        fault(part, f"next_date takes a recurrence field, and this is {argument.type}")
    return Typed(
        node, Type.DATE, lambda world, row: next_date(value(world, row), midnight(world.now))
    )
