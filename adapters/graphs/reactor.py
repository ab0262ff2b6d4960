"""Reactors written in Python."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

from ...application.code.registry import ReactorCode
from ...domain.definitions.validation import field_problems
from ...domain.errors import DefinitionError
from ...domain.reactors.definition import MAX_SIZE, ReactorDefinition
from ...domain.times import DurationLike
from ...domain.values import Json
from ...domain.wording import quote
from ..bodies.functions import Function, as_result
from ..redis.urls import parse_url
from .graph import Graph, refusal, valid_name


@dataclass(frozen=True)
class Accumulator:
    """Turns the values that arrive under a name into an input of a reactor's graphs."""

    name: str
    _settings: dict[str, Any] = field(default_factory=dict)
    _function: Callable[[], Any] | None = None
    _url: str | None = field(default=None, repr=False)

    @classmethod
    def passthrough(cls, name: str) -> "Accumulator":
        """Hold the latest value. A plain name means the same."""
        return cls(name)

    @classmethod
    def stream(cls, name: str, key: str, *, url: str | None = None) -> "Accumulator":
        """Take each entry of a Redis stream, on the server at `url` or else on the store's."""
        if url is not None:
            parse_url(url)
        return cls(name, {"kind": "stream", "key": key}, _url=url)

    @classmethod
    def polling(
        cls, name: str, function: Callable[[], Any], *, interval: DurationLike
    ) -> "Accumulator":
        """Take what a function returns at each interval, unless that is None."""
        if not callable(function) or interval is None:
            raise refusal(f"the accumulator {quote(name)} needs a function and an interval.")
        return cls(name, {"kind": "polling", "interval": interval}, function)

    @classmethod
    def batch(
        cls, name: str, *, size: int | None = None, interval: DurationLike | None = None
    ) -> "Accumulator":
        """Collect values into a list, until it has `size` or its first has waited `interval`."""
        if size is None and interval is None:
            raise refusal(f"the batch {quote(name)} needs a size, an interval or both.")
        size = MAX_SIZE if size is None else size
        return cls(name, {"kind": "batch", "size": size, "interval": interval})

    @classmethod
    def state(cls, name: str, size: int) -> "Accumulator":
        """Hold a window of the last `size` values, oldest first."""
        return cls(name, {"kind": "state", "size": size})


class Reactor:
    """Fires the graphs that are bound to it, when any or all of its accumulators have a new value.

    With `latest`, values that arrive during a firing share the next. With `sequential`, each
    has a firing of its own, in order.
    """

    def __init__(
        self,
        name: str,
        accumulators: Sequence[Accumulator | str],
        when: Literal["any", "all"] = "any",
        inputs: Literal["latest", "sequential"] = "latest",
    ) -> None:
        self.name = valid_name(name)
        self._graphs: list[Graph] = []
        given: Any = accumulators if isinstance(accumulators, list | tuple) else [accumulators]
        every = [one if isinstance(one, Accumulator) else Accumulator(one) for one in given]
        settings = {valid_name(one.name): one._settings for one in every}
        if len(settings) < len(every):
            raise refusal(f'reactor "{name}" has two accumulators of one name. Rename one.')
        fields: dict[str, Any] = {"accumulators": settings, "when": when, "inputs": inputs}
        if problems := field_problems(ReactorDefinition, fields, (), f'reactor "{name}"'):
            raise DefinitionError(problems)
        self._code = ReactorCode(
            ReactorDefinition(**fields),
            {one.name: partial(_poll, Function(one._function)) for one in every if one._function},
            {one.name: one._url for one in every if one._url},
        )

    def __repr__(self) -> str:
        return f"Reactor({self.name!r})"


async def _poll(function: Function, max_payload: int) -> Json:
    return as_result(await function.call(lambda: ([], {})), max_payload)
