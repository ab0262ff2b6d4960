"""How the engine gets from an object of the public API to the internal object behind it.

`Workflow`, `Graph`, `Reactor`, `Accumulator`, `Context` and the handles on runs are facades: every
public member of theirs is a promise to users. What the engine needs is on an internal object, which
each facade holds as `__wakeline__`. That attribute is not part of the public API.
"""

from typing import Protocol, TypeVar

_T_co = TypeVar("_T_co", covariant=True)


class Facade(Protocol[_T_co]):
    """An object of the public API that wraps an internal object."""

    @property
    def __wakeline__(self) -> _T_co: ...


def unwrap(facade: Facade[_T_co]) -> _T_co:
    """Return the internal object behind a facade."""
    return facade.__wakeline__
