"""Imports users' code: from beside a workflow file first, then from the import path."""

import importlib
import importlib.machinery
import importlib.util
import sys
import traceback
from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from types import ModuleType
from typing import Any

from ...domain.errors import DefinitionError, InputError
from ...domain.wording import quote, suggestion


def find_member(reference: str, folder: Path, noun: str = "function") -> Any:
    """Return what `module:name` names, or raise `InputError`."""
    module_name, _, path = (part.strip() for part in reference.partition(":"))
    if not module_name or not path:
        raise InputError(f"{quote(reference)} must have the form module:{noun}.")
    found: Any = import_module(module_name, folder)
    for name in path.split("."):
        if not hasattr(found, name):
            hint = suggestion(name, (known for known in dir(found) if known[0] != "_"))
            raise InputError(f"{quote(module_name)} has no {noun} {quote(path)}.{hint}")
        found = getattr(found, name)
    return found


def find_function(reference: str, folder: Path) -> Callable[..., Any]:
    """Return the function that `module:function` names, or raise `InputError`."""
    function: Callable[..., Any] = find_member(reference, folder)
    if not callable(function):
        raise InputError(f"{quote(reference)} is a {type(function).__name__}, not a function.")
    return function


def import_module(name: str, folder: Path) -> ModuleType:
    """Return a module by its dotted name, or raise `InputError` saying what stopped it."""
    top, dot, rest = name.partition(".")
    # At the end, so that a user's queue.py cannot take the place of the standard library's.
    for place in (str(folder), str(Path.cwd())):
        if place not in sys.path:
            sys.path.append(place)
    try:
        importlib.invalidate_caches()
        return importlib.import_module(_name_beside(top, folder) + dot + rest)
    except (DefinitionError, KeyboardInterrupt):
        raise
    except BaseException as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            hint = suggestion(top, (file.stem for file in folder.glob("*.py")))
            where = "beside the file or on the import path"
            raise InputError(f"there is no module {quote(name)} {where}.{hint}") from None
        raise InputError(f"importing {quote(name)} raised {_describe(error)}.") from None


def is_importable(name: str) -> bool:
    """Tell whether a name may be that of a module, without running any."""
    top = name.partition(".")[0]
    path = [*sys.path, str(Path.cwd())]
    spec = top.isidentifier() and importlib.machinery.PathFinder.find_spec(top, path)
    return bool(spec) and top not in sys.stdlib_module_names


def import_file(path: Path) -> ModuleType:
    """Return the module of a `.py` file. One inside a package is imported as part of it."""
    path = path.resolve()
    if "." in path.stem:
        raise InputError(f"Python cannot import {path.name}. Remove the extra dots from its name.")
    folder, parts = path.parent, [path.stem]
    while (folder / "__init__.py").is_file() and folder.name.isidentifier():
        folder, parts = folder.parent, [folder.name, *parts]
    return import_module(".".join(parts), folder)


def _name_beside(top: str, folder: Path) -> str:
    """Return the name under which the module beside a file is, or can be, imported."""
    beside = importlib.machinery.PathFinder.find_spec(top, [str(folder)])
    if not beside or not beside.origin or not beside.loader:
        return top
    if top in sys.modules:
        usual = getattr(sys.modules[top], "__file__", None)
    else:
        usual = getattr(importlib.util.find_spec(top), "origin", None)
    if usual and Path(usual).resolve() == Path(beside.origin).resolve():
        return top
    # Two folders each have a steps.py, or the name is also that of an installed module.
    alias = f"{top}_{sha256(bytes(folder)).hexdigest()[:8]}"
    if alias not in sys.modules:
        spec = importlib.util.spec_from_file_location(alias, beside.origin)
        assert spec is not None
        assert spec.loader is not None
        module = sys.modules[alias] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[alias]
            raise
    return alias


def _describe(error: BaseException) -> str:
    text = f"{type(error).__name__}: {error}"
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if frame.name == "<module>"]
    return f"{text} ({own[-1].filename}:{own[-1].lineno})" if own else text
