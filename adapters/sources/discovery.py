"""Finds the source types, and validates their settings."""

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

_Model = TypeVar("_Model", bound=BaseModel)

# The built-in types are plug-ins like any other: they import this module, and are loaded by name.
_BUILT_IN_PACKAGE = f"{__package__}.types"
_ENTRY_POINT_GROUP = "wakeline.sources"


@cache
def source_types() -> dict[str, SourceType]:
    """Return every source type by name. A built-in type wins over an installed one."""
    return _installed_types() | _built_in_types()


def validate_settings(model: type[_Model], settings: Mapping[str, Any]) -> _Model:
    """Validate the settings of a source. Raise `ValueError` with all of their problems."""
    problems = field_problems(model, settings, (), owner="it")
    if problems:
        # The caller's message already names the source.
        messages = [problem.message.replace(" of it:", ":") for problem in problems]
        raise ValueError(" ".join(messages))
    return model.model_validate(settings)


def _installed_types() -> dict[str, SourceType]:
    types: dict[str, SourceType] = {}
    for entry in entry_points(group=_ENTRY_POINT_GROUP):
        try:
            types[entry.name.lower()] = entry.load()
        except Exception as error:  # One broken package must not stop the other sources.
            logger().error("a type of source cannot be loaded", type=entry.name, error=repr(error))
    return types


def _built_in_types() -> dict[str, SourceType]:
    types: dict[str, SourceType] = {}
    package = importlib.import_module(_BUILT_IN_PACKAGE)
    for module in pkgutil.iter_modules(package.__path__):
        types |= importlib.import_module(f"{_BUILT_IN_PACKAGE}.{module.name}").TYPES
    return types
