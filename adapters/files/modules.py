"""Imports users' code: first from a workflow file's folder, and then from the import path."""

import importlib
import importlib.util
import sys
import traceback
from collections.abc import Callable, Mapping
from hashlib import sha256
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from ...domain.errors import DefinitionError, InputError
from ...domain.wording import quote, suggestion

ALIASED_FILES: dict[str, str] = {}
"""The file of each module that was loaded under an alias, which no import could find."""


def find_member(reference: str, folder: Path, kind: str = "function") -> Any:
    """Return the object at `module:name`, or raise `InputError`. Messages call it a `kind`."""
    module_name, _, attribute_path = reference.partition(":")
    module_name = module_name.strip()
    attribute_path = attribute_path.strip()
    if not module_name or not attribute_path:
        raise InputError(f"{quote(reference)} must have the form module:{kind}.")
    member: Any = import_module(module_name, folder)
    for attribute in attribute_path.split("."):
        if not hasattr(member, attribute):
            public_names = [name for name in dir(member) if not name.startswith("_")]
            hint = suggestion(attribute, public_names)
            raise InputError(f"{quote(module_name)} has no {kind} {quote(attribute_path)}.{hint}")
        member = getattr(member, attribute)
    return member


def find_function(reference: str, folder: Path) -> Callable[..., Any]:
    """Return the function at `module:function`, or raise `InputError`."""
    function: Callable[..., Any] = find_member(reference, folder)
    if not callable(function):
        raise InputError(f"{quote(reference)} is a {type(function).__name__}, not a function.")
    return function


def import_module(name: str, folder: Path) -> ModuleType:
    """Import a module by its dotted name, or raise `InputError` with the reason."""
    top_level, dot, rest = name.partition(".")
    # Append rather than insert, so that a user's queue.py cannot shadow the standard library's.
    for entry in (str(folder), str(Path.cwd())):
        if entry not in sys.path:
            sys.path.append(entry)
    try:
        importlib.invalidate_caches()
        return importlib.import_module(_importable_name(top_level, folder) + dot + rest)
    except (DefinitionError, KeyboardInterrupt):
        raise
    except BaseException as error:
        if _means_module_is_missing(error, name):
            hint = suggestion(top_level, (file.stem for file in folder.glob("*.py")))
            raise InputError(
                f"there is no module {quote(name)} beside the file or on the import path.{hint}"
            ) from None
        raise InputError(f"importing {quote(name)} raised {_describe(error)}.") from None


def is_importable(name: str) -> bool:
    """Return whether a name could be a user's module, without importing anything."""
    top_level, _, _ = name.partition(".")
    if not top_level.isidentifier() or top_level in sys.stdlib_module_names:
        return False
    return PathFinder.find_spec(top_level, [*sys.path, str(Path.cwd())]) is not None


def import_file(path: Path) -> ModuleType:
    """Import a `.py` file. A file inside a Python package is imported as part of that package."""
    path = path.resolve()
    if "." in path.stem:
        raise InputError(f"Python cannot import {path.name}. Remove the extra dots from its name.")
    name = path.stem
    folder = path.parent
    while (folder / "__init__.py").is_file() and folder.name.isidentifier():
        name = f"{folder.name}.{name}"
        folder = folder.parent
    return import_module(name, folder)


def import_aliases(files: Mapping[str, str]) -> None:
    """Load the modules that another process has in its `ALIASED_FILES`."""
    for alias, file in files.items():
        if alias not in sys.modules and Path(file).exists():
            _load_as(alias, file)


def _importable_name(name: str, folder: Path) -> str:
    """Return the name that imports the top-level module `name`, preferring the one in `folder`.

    An ordinary import can find a different file: two folders may each have a steps.py, or an
    installed module may have the same name. Then the one in `folder` is loaded under an alias.
    """
    local = PathFinder.find_spec(name, [str(folder)])
    if not local or not local.origin or not local.loader:
        return name
    default_file = _file_imported_as(name)
    if default_file and Path(default_file).resolve() == Path(local.origin).resolve():
        return name
    alias = f"{name}_{sha256(bytes(folder)).hexdigest()[:8]}"
    if alias not in sys.modules:
        _load_as(alias, local.origin)
    return alias


def _file_imported_as(name: str) -> str | None:
    """Return the file that an ordinary import of `name` would give."""
    if name in sys.modules:
        return getattr(sys.modules[name], "__file__", None)
    spec = importlib.util.find_spec(name)
    return spec.origin if spec else None


def _load_as(name: str, file: str) -> None:
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec is not None
    assert spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules[name] = module
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
    ALIASED_FILES[name] = file


def _means_module_is_missing(error: BaseException, name: str) -> bool:
    """Return whether `name` or a parent of it is missing, as opposed to something it imports."""
    if not isinstance(error, ModuleNotFoundError):
        return False
    return name == error.name or name.startswith(f"{error.name}.")


def _describe(error: BaseException) -> str:
    """Describe an error of an import, with the innermost top-level line that caused it."""
    description = f"{type(error).__name__}: {error}"
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if frame.name == "<module>":
            return f"{description} ({frame.filename}:{frame.lineno})"
    return description
