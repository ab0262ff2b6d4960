"""The public `Reactor` and `Accumulator` classes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

from ...application.code.facades import unwrap
from ...application.code.registry import ReactorCode
from ...domain.definitions.validation import field_problems
from ...domain.errors import DefinitionError
from ...domain.reactors.definition import MAX_ACCUMULATOR_SIZE, ReactorDefinition
from ...domain.times import DurationLike
from ...domain.values import Json
from ...domain.wording import quote
from ..bodies.functions import UserFunction, as_result
from ..redis.urls import parse_url
from .specs import AccumulatorSpec, ReactorSpec, as_list, definition_error, valid_name


@dataclass(frozen=True)
class Accumulator:
    """Turns the values that arrive under a name into an input of a reactor's graphs."""

    name: str
    __wakeline__: AccumulatorSpec = field(default_factory=AccumulatorSpec, repr=False)

    @classmethod
    def passthrough(cls, name: str) -> "Accumulator":
        """Hold the latest value. Giving a reactor a plain name does the same."""
        return cls(name)

    @classmethod
    def stream(cls, name: str, key: str, *, url: str | None = None) -> "Accumulator":
        """Take each entry of a Redis stream, from the server at `url` or else from the store."""
        if url is not None:
            parse_url(url)  # Report an invalid URL now, rather than in the worker.
        return cls(name, AccumulatorSpec({"kind": "stream", "key": key}, url=url))

    @classmethod
    def polling(
        cls, name: str, function: Callable[[], Any], *, interval: DurationLike
    ) -> "Accumulator":
        """Call a function at each interval, and take its value unless that is None."""
        if not callable(function) or interval is None:
            raise definition_error(
                f"the accumulator {quote(name)} needs a function and an interval."
            )
        settings = {"kind": "polling", "interval": interval}
        return cls(name, AccumulatorSpec(settings, function=function))

    @classmethod
    def batch(
        cls, name: str, *, size: int | None = None, interval: DurationLike | None = None
    ) -> "Accumulator":
        """Collect values in a list, until it has `size` or the first has waited for `interval`."""
        if size is None and interval is None:
            raise definition_error(f"the batch {quote(name)} needs a size, an interval or both.")
        if size is None:
            size = MAX_ACCUMULATOR_SIZE
        return cls(name, AccumulatorSpec({"kind": "batch", "size": size, "interval": interval}))

    @classmethod
    def state(cls, name: str, size: int) -> "Accumulator":
        """Hold a window of the last `size` values, oldest first."""
        return cls(name, AccumulatorSpec({"kind": "state", "size": size}))


class Reactor:
    """Fires the graphs that are bound to it, when any or all of its accumulators have a new value.

    With `inputs="latest"`, the values that arrive during a firing share the next firing. With
    `inputs="sequential"`, each value gets its own firing, in order.
    """

    def __init__(
        self,
        name: str,
        accumulators: Sequence[Accumulator | str],
        when: Literal["any", "all"] = "any",
        inputs: Literal["latest", "sequential"] = "latest",
    ) -> None:
        self.name = valid_name(name)
        specs = _specs_by_name(self.name, as_list(accumulators))
        self.__wakeline__ = ReactorSpec(self.name, _build_code(self.name, specs, when, inputs))

    def __repr__(self) -> str:
        return f"Reactor({self.name!r})"


def _specs_by_name(
    reactor: str, accumulators: Sequence[Accumulator | str]
) -> dict[str, AccumulatorSpec]:
    specs = {}
    for accumulator in accumulators:
        if not isinstance(accumulator, Accumulator):
            accumulator = Accumulator.passthrough(accumulator)
        specs[valid_name(accumulator.name)] = unwrap(accumulator)
    if len(specs) < len(accumulators):
        raise definition_error(f'reactor "{reactor}" has two accumulators of one name. Rename one.')
    return specs


def _build_code(
    reactor: str, accumulators: dict[str, AccumulatorSpec], when: str, inputs: str
) -> ReactorCode:
    fields: dict[str, Any] = {
        "accumulators": {name: spec.settings for name, spec in accumulators.items()},
        "when": when,
        "inputs": inputs,
    }
    problems = field_problems(ReactorDefinition, fields, (), f'reactor "{reactor}"')
    if problems:
        raise DefinitionError(problems)
    pollers = {
        name: partial(_poll, UserFunction(spec.function))
        for name, spec in accumulators.items()
        if spec.function
    }
    urls = {name: spec.url for name, spec in accumulators.items() if spec.url}
    return ReactorCode(ReactorDefinition(**fields), pollers, urls)


async def _poll(function: UserFunction, max_payload: int) -> Json:
    value = await function.call(bind=lambda: ([], {}))
    return as_result(value, max_payload)
