"""`Entity`, the base class of users' own state machines."""

import inspect
from collections.abc import Callable, Mapping
from datetime import datetime, timedelta
from functools import update_wrapper
from types import FunctionType
from typing import Any, ClassVar, Concatenate, TypeVar, overload

from pydantic import BaseModel

from ...application.code.registry import CodeBundle
from ...application.payloads import PayloadValidator
from ...domain.entities.requests import check_entity_key, check_type_name
from ...domain.errors import InputError
from ...domain.ids import check_key
from ...domain.times import DurationLike, format_time, parse_duration
from ...domain.wording import quote
from ..values.secret_keys import secret_keys
from ..workflows.calls import call_of, checked_name
from ..workflows.finding import ServedClass
from ..workflows.workflow import P, TypedWorkflow, Workflow, WorkflowLike
from .commands import ALLOWED_FROM, Command, definition_error
from .serving import bundle_for
from .spec import COMMAND_OF, EntitySpec, Turn, command_behind, current_turn

E = TypeVar("E", bound="Entity")


class Later:
    """A timer that has yet to be told what to send. `Entity.after` makes one."""

    def __init__(self, turn: Turn, seconds: float, name: str | None) -> None:
        self._turn = turn
        self._due = format_time(turn.now + timedelta(seconds=seconds))
        self._name = name
        turn.unused_timers.add(self)

    def send(
        self, command: Callable[Concatenate[Any, P], Any], /, *args: P.args, **kwargs: P.kwargs
    ) -> None:
        """Give the entity itself this command when the time has come."""
        turn = self._turn
        turn.unused_timers.discard(self)
        own = turn.spec.command_of(command)
        arguments = own.arguments_of(args, kwargs, turn.max_payload)
        name = self._name or f"#{turn.position}.{len(turn.timers)}"
        turn.timers[name] = {"due": self._due, "command": own.name, "arguments": arguments}


class Entity(BaseModel, ServedClass):
    """A state machine of which there is one for each key. Its defaults are a new one's state.

    Its type is named after the class, or by `class Account(Entity, name="account")`.
    """

    __slots__ = ("_key",)
    __wakeline__: ClassVar[EntitySpec]

    def __init_subclass__(cls, name: str | None = None, **options: Any) -> None:
        # This comes before pydantic's own look at the fields, which would only warn of a clash.
        commands = [key for key, value in vars(cls).items() if hasattr(value, ALLOWED_FROM)]
        own = [key for key in vars(cls) if key in _NAMES_OF_ENTITY]
        for key in (*inspect.get_annotations(cls), *commands, *own):
            if key in _NAMES_OF_ENTITY or (key != "model_config" and key in _NAMES_OF_PYDANTIC):
                raise definition_error(
                    f'{cls.__name__} cannot have "{key}", since Entity uses that name. Rename it.'
                )
        super().__init_subclass__(**options)

    @classmethod
    def __pydantic_init_subclass__(cls, name: str | None = None, **options: Any) -> None:
        super().__pydantic_init_subclass__(**options)
        cls.__wakeline__ = _spec_of(cls, name)

    @classmethod
    def __wakeline_bundle__(cls) -> CodeBundle:
        return bundle_for(cls.__wakeline__)

    @property
    def key(self) -> str:
        """Return the key of this entity. One that was made by hand has none."""
        key: str = getattr(self, "_key", "")
        return key

    @property
    def now(self) -> datetime:
        """Return the time at which the command is stored, in UTC."""
        return _turn("now").now

    @overload
    def start(
        self, workflow: TypedWorkflow[P, Any], /, *args: P.args, **kwargs: P.kwargs
    ) -> None: ...

    @overload
    def start(self, workflow: Workflow | str, input: Any = None, /, **values: Any) -> None: ...

    def start(self, workflow: WorkflowLike | str, /, *args: Any, **kwargs: Any) -> None:
        """Start a run, once the command is stored."""
        turn = _turn("start")
        call = call_of(workflow, args, kwargs, turn.max_payload)
        turn.effects.append({"start": call.name, "input": call.input})

    def publish(self, name: str, payload: Mapping[str, Any] | BaseModel | None = None) -> None:
        """Publish an event, once the command is stored."""
        turn = _turn("publish")
        payloads = PayloadValidator(turn.max_payload, secret_keys())
        values = payloads.mapping({} if payload is None else payload, "the payload")
        turn.effects.append({"publish": checked_name(name), "payload": values})

    def send(
        self,
        key: str,
        command: Callable[Concatenate[Any, P], Any],
        /,
        *args: P.args,
        **kwargs: P.kwargs,
    ) -> None:
        """Give another entity a command, once this one is stored. No reply comes back."""
        turn = _turn("send")
        check_entity_key(key)
        receiver, sent = command_behind(command)
        arguments = sent.arguments_of(args, kwargs, turn.max_payload)
        effect = {"send": receiver.name, "key": key, "command": sent.name}
        turn.effects.append({**effect, "arguments": arguments})
        turn.receivers.append(receiver)

    def after(self, time: DurationLike, *, name: str | None = None) -> Later:
        """Return a timer, to `send` a command with. It replaces any that has the same name."""
        check_key(name)
        return Later(_turn("after"), parse_duration(time), name)

    def cancel_timer(self, name: str) -> None:
        """Drop the timer of a name, if there is one."""
        check_key(name or "")
        _turn("cancel_timer").timers[name] = None


_NAMES_OF_PYDANTIC = frozenset(name for name in dir(BaseModel) if not name.startswith("_"))
_NAMES_OF_ENTITY = frozenset({"key", "now", "start", "publish", "send", "after", "cancel_timer"})


def spec_of(entity_class: object) -> EntitySpec:
    """Return what is behind a subclass of `Entity`, or raise `InputError`."""
    is_entity = isinstance(entity_class, type) and issubclass(entity_class, Entity)
    if not is_entity or entity_class is Entity:
        raise InputError(f"expected a subclass of wakeline.Entity, not {quote(entity_class)}.")
    spec: EntitySpec = vars(entity_class)["__wakeline__"]
    return spec


def _turn(name: str) -> Turn:
    turn = current_turn.get()
    if turn is None:
        raise InputError(
            f'"{name}" works only in a command. Give one with client.entity(…).call(command).'
        )
    return turn


def _spec_of(cls: type[Entity], name: str | None) -> EntitySpec:
    try:
        spec = EntitySpec(check_type_name(name or cls.__name__), cls, {})
    except InputError as error:
        raise definition_error(str(error)) from None
    for key, field in cls.model_fields.items():
        if field.is_required():
            raise definition_error(
                f'the field "{key}" of {cls.__name__} needs a default, for a new entity.'
            )
    members = {key: value for base in reversed(cls.__mro__) for key, value in vars(base).items()}
    statuses = None if spec.statuses is None else list(spec.statuses.values())
    for key, method in members.items():
        if inspect.isfunction(method) and hasattr(method, ALLOWED_FROM):
            own = _copy_of(method)  # An inherited command must say which type it was reached by.
            setattr(own, COMMAND_OF, (spec, key))
            setattr(cls, key, own)
            spec.commands[key] = Command(spec.name, key, own)
            spec.commands[key].check_statuses(statuses)
    return spec


def _copy_of(method: FunctionType) -> FunctionType:
    copy = FunctionType(
        method.__code__, method.__globals__, None, method.__defaults__, method.__closure__
    )
    copy.__kwdefaults__ = method.__kwdefaults__
    update_wrapper(copy, method)
    copy.__dict__ = dict(method.__dict__)  # It is the method itself, and no wrapper of it.
    return copy
