"""The `command` decorator, and what is known of each command before it is called."""

import ast
import inspect
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import Enum
from functools import cached_property
from types import MethodType
from typing import Any, TypeVar, overload

from ...application.payloads import PayloadValidator
from ...domain.definitions.secret_fields import SECRET_FORMAT
from ...domain.errors import DefinitionError, InputError, Problem
from ...domain.values import JsonObject
from ...domain.wording import listing, quote, suggestion
from ..bodies.parameters import CallParameters
from ..values.secret_keys import secret_keys

_F = TypeVar("_F", bound=Callable[..., Any])
_Statuses = str | Enum | Iterable[str | Enum] | None

ALLOWED_FROM = "__wakeline_allowed_from__"
"""The attribute that marks a method as a command. It holds no statuses if all are allowed."""


@overload
def command(method: _F, /) -> _F: ...


@overload
def command(*, allowed_from: _Statuses = None) -> Callable[[_F], _F]: ...


def command(method: Any = None, /, *, allowed_from: _Statuses = None) -> Any:
    """Mark a method of an `Entity` as a command, which is refused outside the given statuses.

    It must be sync and pure: it changes only `self`, and may be called again before it is stored.
    """
    given = [allowed_from] if isinstance(allowed_from, str | Enum) else allowed_from or ()

    def mark(method: Any) -> Any:
        if isinstance(method, str | Enum):
            raise definition_error("@command takes statuses by name, as allowed_from=….")
        if not inspect.isfunction(method):
            raise definition_error(f"@command is for a plain method, not for {quote(method)}.")
        is_plain = not (
            inspect.iscoroutinefunction(method)
            or inspect.isgeneratorfunction(method)
            or inspect.isasyncgenfunction(method)
        )
        if not is_plain:
            raise definition_error(
                f"the command {method.__qualname__} must be a plain sync method. Let it start a "
                "job for any work that waits."
            )
        if method.__code__.co_flags & inspect.CO_VARARGS and not hasattr(method, "__wrapped__"):
            raise definition_error(
                f"the command {method.__qualname__} cannot take *args: they are stored by name."
            )
        setattr(method, ALLOWED_FROM, tuple(map(status_text, given)))
        return method

    return mark if method is None else mark(method)


class Command:
    """One command of one type. Its parameters are read on first use, when all types exist."""

    def __init__(self, type_name: str, name: str, method: Callable[..., Any]) -> None:
        self.name = name
        self.label = f"{type_name}.{name}"
        self.method = method
        self.allowed_from: Sequence[str] = getattr(method, ALLOWED_FROM)

    @cached_property
    def parameters(self) -> CallParameters:
        """Return the parameters after `self`, or raise `DefinitionError`."""
        try:
            return CallParameters(self.label, MethodType(self.method, self), verb="call")
        except ValueError as error:
            raise definition_error(f"the command {self.label}: {error}") from None

    def arguments_of(
        self, args: Sequence[Any], kwargs: Mapping[str, Any], max_payload: int
    ) -> JsonObject:
        """Return a call's arguments as they are stored, or raise `InputError`."""
        return self.sealed(self.parameters.stored_input_of(args, kwargs, max_payload), max_payload)

    def sealed(self, arguments: JsonObject, max_payload: int) -> JsonObject:
        """Seal the arguments that are declared secret, and have come as plain text."""
        if not self._has_secrets:
            return arguments
        sealed: JsonObject = PayloadValidator(max_payload, secret_keys()).seal_fields(
            self.schema, arguments
        )
        return sealed

    @cached_property
    def schema(self) -> JsonObject:
        """Return the JSON Schema of its arguments."""
        return self.parameters.schema(())

    def check_statuses(self, statuses: Sequence[str] | None) -> None:
        """Raise `DefinitionError` unless `allowed_from` fits. None means there is no `status`."""
        if self.allowed_from and statuses is None:
            raise definition_error(f'{self.label} has allowed_from, and so needs a field "status".')
        for status in self.allowed_from:
            if statuses and status not in statuses:
                hint = suggestion(status, statuses) or f" They are {listing(statuses)}."
                raise definition_error(
                    f"{self.label} is allowed from {quote(status)}, which is no status.{hint}"
                )

    def statuses_set(self, names: Mapping[str, str]) -> list[str]:
        """Return the statuses that its own source assigns. `names` has them as written."""
        try:
            tree = ast.parse(textwrap.dedent(inspect.getsource(self.method)))
        except (OSError, SyntaxError):
            return []
        values = [
            node.value
            for node in ast.walk(tree)
            if isinstance(node, ast.Assign)
            and any(getattr(target, "attr", None) == "status" for target in node.targets)
        ]
        found = []
        while values:
            value = values.pop(0)
            if isinstance(value, ast.IfExp):
                values += [value.body, value.orelse]
            elif isinstance(value, ast.Constant):
                found.append(str(value.value))
            elif isinstance(value, ast.Attribute):
                found.append(value.attr)
        return list(dict.fromkeys(names[one] for one in found if one in names))

    @cached_property
    def _has_secrets(self) -> bool:
        return SECRET_FORMAT in repr(self.schema)


def status_text(status: object) -> str:
    """Return a status as rules and diagrams name it."""
    return str(status.value if isinstance(status, Enum) else status)


def definition_error(message: str) -> InputError:
    """Return the error for a class that cannot be an entity."""
    return DefinitionError([Problem(message)])
