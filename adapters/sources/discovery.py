"""Finds the types of source, and checks their settings."""

import importlib
import pkgutil
from collections.abc import Mapping
from functools import cache
from importlib.metadata import entry_points
from typing import Any, TypeVar

from pydantic import BaseModel

from ...application.logs import logger
from ...application.sources.strategies import SourceType
from ...domain.definitions.validation import field_problems
from . import types

_M = TypeVar("_M", bound=BaseModel)


@cache
def source_types() -> dict[str, SourceType]:
    """Return every type by its name."""
    found: dict[str, SourceType] = {}
    for entry in entry_points(group="wakeline.sources"):
        try:
            found[entry.name.lower()] = entry.load()
        except Exception as error:  # One broken package must not stop the other sources.
            logger().error("a type of source cannot be loaded", type=entry.name, error=repr(error))
    for module in pkgutil.iter_modules(types.__path__):
        found |= importlib.import_module(f"{types.__name__}.{module.name}").TYPES
    return found


def checked(model: type[_M], settings: Mapping[str, Any]) -> _M:
    """Return a type's settings, or raise `ValueError` with all that is wrong with them."""
    if problems := field_problems(model, settings, (), owner="it"):
        raise ValueError(" ".join(problem.message.replace(" of it:", ":") for problem in problems))
    return model.model_validate(settings)
