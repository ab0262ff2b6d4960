"""The internal object behind an entity's class. It calls the commands on copies of a state."""

import inspect
from collections.abc import Collection, Iterable
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import datetime
from enum import Enum
from functools import cached_property
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel

from ...application.code.entities import Decided
from ...application.logs import logger
from ...domain.conversion import as_json
from ...domain.entities.changes import changes_between
from ...domain.entities.requests import Outcome, Request
from ...domain.entities.state import FoldedEntity
from ...domain.errors import InputError, Refuse
from ...domain.values import Json, JsonObject, escape_surrogates
from ...domain.wording import format_path, listing, quote, shortened, suggestion
from ..bodies.readers import change_on_the_way
from ..values.annotations import fields_of
from ..values.decoding import Decoder, DecodingError
from ..values.differences import differences
from ..values.secret_keys import seal_if_keyed
from .commands import Command, status_text
from .stored_form import UnknownFields, sort_sets

WRONG_STATUS = "wrong_status"
INVALID_STATE = "invalid_state"
COMMAND_OF = "__wakeline_command_of__"
"""The attribute of a command's method that holds its `EntitySpec` and its name."""

_MAX_MESSAGE_LENGTH = 2000


@dataclass(slots=True)
class Turn:
    """What the command that is being decided on may know, and what it has asked for."""

    spec: "EntitySpec"
    now: datetime
    position: int
    max_payload: int
    effects: list[JsonObject] = field(default_factory=list)
    timers: JsonObject = field(default_factory=dict)
    receivers: list["EntitySpec"] = field(default_factory=list)
    unused_timers: set[object] = field(default_factory=set)


current_turn: ContextVar[Turn | None] = ContextVar("wakeline_turn", default=None)


class EntitySpec:
    """Implements `EntityCode`."""

    def __init__(self, name: str, model: type[BaseModel], commands: dict[str, Command]) -> None:
        self.name = name
        self.model = model
        self.commands = commands
        self._decoder = Decoder(model)

    @property
    def command_names(self) -> Collection[str]:
        """Return the names of its commands."""
        return self.commands.keys()

    @cached_property
    def statuses(self) -> dict[str, str] | None:
        """Return the statuses by how code writes them, the first one first. None if it has none.

        It is empty if they are not a `Literal` or an `Enum`.
        """
        status = self.model.model_fields.get("status")
        if status is None:
            return None
        annotation = status.annotation
        values: list[Any] = []
        if get_origin(annotation) is Literal:
            values = list(get_args(annotation))
        elif isinstance(annotation, type) and issubclass(annotation, Enum):
            values = list(annotation)
        values.sort(key=lambda value: value != status.default)
        return {getattr(value, "name", str(value)): status_text(value) for value in values}

    def describe(self) -> JsonObject:
        """Return the `statuses` and the `commands`, for those who do not have the class."""
        names = self.statuses or {}
        commands = {
            name: {
                "allowed_from": list(command.allowed_from),
                "to": command.statuses_set(names),
                "schema": command.schema,
            }
            for name, command in self.commands.items()
        }
        return {"statuses": list(names.values()), "commands": commands}

    def command_of(self, method: object) -> Command:
        """Return the command that a method of this class, or of a base class, stands for."""
        spec, command = command_behind(method)
        if not issubclass(self.model, spec.model) or command.name not in self.commands:
            raise InputError(f"{command.label} is no command of {self.name}.")
        return self.commands[command.name]

    def load(self, key: str, fields: JsonObject) -> Any:
        """Return a stored state as an instance of the class, or raise `Refuse`."""
        entity = self._decoded(fields, "the stored")
        object.__setattr__(entity, "_key", key)
        return entity

    def sealed(self, request: Request, max_payload: int) -> JsonObject:
        """Return a request's arguments, with those sealed that the command declares secret."""
        return self.commands[request.command].sealed(request.arguments, max_payload)

    def has_arguments(self, request: Request, arguments: JsonObject) -> bool:
        """Return whether a request's command would get the same from these stored arguments."""
        command = self.commands.get(request.command)
        return command is not None and command.parameters.are_equal(request.arguments, arguments)

    def check_fields(self, paths: Iterable[str]) -> None:
        """Raise `InputError` unless each dotted path begins with a field."""
        known = [key for _, key, _ in fields_of(self.model)]
        for name in (str(path).partition(".")[0] for path in paths):
            if name not in known:
                hint = suggestion(name, known)
                raise InputError(f"{self.name} has no field {quote(name)}.{hint}")

    def decide(self, request: Request, state: FoldedEntity, max_payload: int) -> Decided:
        """Call a command on a copy of a state, or raise `Refuse` or `InputError`."""
        command = self.commands.get(request.command)
        if command is None:
            hint = suggestion(request.command, self.commands)
            raise InputError(f"{self.name} has no command {quote(request.command)}.{hint}")
        arguments = command.parameters.values_of(request.arguments)
        fields = state.entity.fields or {}
        turn = Turn(self, state.now, state.position + 1, max_payload)
        token = current_turn.set(turn)
        try:
            outcome = self._call(command, self.load(request.key, fields), arguments, fields, turn)
        except Refuse as refusal:
            raise Refuse(_storable(refusal.code), _storable(refusal.message)) from refusal
        except (Exception, SystemExit) as error:
            if request.sender:  # Nobody is there to see the traceback.
                logger().exception("command failed", command=command.label)
            message = f"{command.label} raised it: {_storable(error)}"
            raise Refuse(type(error).__name__, message) from error
        finally:
            current_turn.reset(token)
        return Decided(outcome, turn.receivers)

    def _call(
        self, command: Command, entity: Any, arguments: dict[str, Any], fields: Json, turn: Turn
    ) -> Outcome:
        if command.allowed_from and status_text(entity.status) not in command.allowed_from:
            raise Refuse(
                WRONG_STATUS,
                f"it is {status_text(entity.status)}, and {command.name} is allowed only from "
                f"{listing(command.allowed_from)}",
            )
        unknown = UnknownFields(entity, self._stored(entity, "its state", turn), fields)
        reply = self._stored(command.method(entity, **arguments), "its reply", turn)
        if turn.unused_timers:
            raise InputError('"after" sets no timer by itself. Add .send(command) to it.')
        changes = changes_between(fields, self._new_fields(command, entity, unknown, turn))
        try:
            command.parameters.result.decode(reply)
        except DecodingError as error:
            raise Refuse("bad_result", f"the reply of {command.label} {error.cause}") from None
        if turn.effects or turn.timers:  # Each fits by itself, and one event must hold them all.
            self._stored([turn.effects, turn.timers], "its effects", turn)
        return Outcome(changes, reply, turn.effects, turn.timers)

    def _new_fields(
        self, command: Command, entity: Any, unknown: UnknownFields, turn: Turn
    ) -> JsonObject:
        """Return the state to store, or raise `Refuse` if the next command would get another."""
        known: JsonObject = self._stored(entity, "its state", turn)
        if self._has_sets:
            sort_sets(entity, known)
        read = self._decoded(known, f"after {command.name}, the")
        if read != entity and (change := change_on_the_way("state", self._decoder, entity, known)):
            raise Refuse(INVALID_STATE, f"after {command.name} is stored, {change}")
        # A validator may read a field's old name, which must then not undo what the command did.
        kept = [
            name
            for name in unknown.names
            if self._reads_as(read, unknown.added_to(entity, known, [name]))
        ]
        return unknown.added_to(entity, known, kept) if kept else known

    def _reads_as(self, entity: Any, fields: JsonObject) -> bool:
        try:
            return not any(differences([self.model], entity, self._decoder.decode(fields), ()))
        except DecodingError:
            return False

    @cached_property
    def _has_sets(self) -> bool:
        return "uniqueItems" in repr(self._decoder.schema)

    def _decoded(self, state: Json, opening: str) -> Any:
        try:
            return self._decoder.decode(state)
        except DecodingError as error:
            place = format_path(("state", *error.path))
            raise Refuse(INVALID_STATE, f"{opening} {place} of {self.name} {error.cause}") from None

    def _stored(self, value: object, name: str, turn: Turn) -> Json:
        try:
            return as_json(value, turn.max_payload, seal_if_keyed)
        except InputError as error:
            raise Refuse(INVALID_STATE, f"{name} cannot be stored: {error}") from None


def command_behind(method: object) -> tuple[EntitySpec, Command]:
    """Return the type and the command that a method such as `Account.withdraw` stands for."""
    owner = getattr(method, COMMAND_OF, None)
    if owner is None:
        if inspect.isfunction(method):
            raise InputError(f"{method.__qualname__} is no command. Mark it with @command.")
        raise InputError(
            f"expected a method with @command, such as Account.withdraw, not {quote(method)}."
        )
    spec, name = owner
    return spec, spec.commands[name]


def _storable(text: object) -> str:
    return shortened(escape_surrogates(str(text)), _MAX_MESSAGE_LENGTH)
