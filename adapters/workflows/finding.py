"""Finds the workflows, graphs and reactors that a `FILE[:name]` argument refers to.

`FILE` is a YAML, JSON or Python file, or the name of a module. `name` picks one workflow from it.
"""

import os
import re
import sys
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from ...application.code.facades import unwrap
from ...application.code.registry import CodeBundle
from ...domain.errors import InputError, NotFoundError
from ...domain.wording import listing, quote, suggestion
from ..files.documents import read_document
from ..files.modules import import_file, import_module
from ..graphs.graph import Graph
from ..graphs.reactor import Reactor
from .spec import WorkflowSpec
from .workflow import WorkflowLike, wrap_workflow


class ServedClass:
    """The base of the classes that a worker can be given as they are: those of entities."""

    __slots__ = ()

    @classmethod
    def __wakeline_bundle__(cls) -> CodeBundle:
        raise NotImplementedError


Declared = WorkflowLike | Graph | Reactor | type[ServedClass]
"""An object that a user's file can declare at its top level."""

_SLASH = re.compile(r"[/\\]")
_FILE_SUFFIX = re.compile(r"\.(?:ya?ml|json|py)(?::[^:]*)?\Z", re.IGNORECASE)
_DOCUMENT_SUFFIXES = (".yaml", ".yml", ".json")


def is_file_reference(reference: str) -> bool:
    """Return whether a reference is a path, as opposed to the name of a workflow or a module."""
    return bool(_SLASH.search(reference) or _FILE_SUFFIX.search(reference))


def declared_in(reference: str, folder: Path = Path()) -> list[Declared]:
    """Return the workflows that `FILE[:name]` picks, and all else that the file declares."""
    source, name = _split_reference(reference, folder)
    members = _load_members(source, folder)
    workflows = _workflow_specs(members)
    others: list[Declared] = [
        member for member in members.values() if not isinstance(member, WorkflowLike)
    ]
    if others and not workflows:
        return others
    picked = [wrap_workflow(spec) for spec in _pick_workflows(source, name, workflows)]
    return [*picked, *others]


def find_one(reference: str, folder: Path = Path()) -> tuple[WorkflowSpec, list[Declared]]:
    """Return the one workflow that `FILE[:name]` means, and everything that the file declares."""
    source, name = _split_reference(reference, folder)
    members = _load_members(source, folder)
    candidates = _pick_workflows(source, name, _workflow_specs(members))
    if len(candidates) > 1:
        # A file with a workflow and its children, or the jobs that it calls, means the parent.
        children = {child for spec in candidates for child in spec.children.values()}
        children |= {job for spec in candidates for job in _jobs_in(spec) if job is not spec}
        parents = [spec for spec in candidates if spec not in children]
        candidates = parents or candidates
    if len(candidates) > 1:
        names = [spec.name for spec in candidates]
        raise InputError(
            f"{reference} has several workflows: {listing(names)}. Pick one: {reference}:{names[0]}"
        )
    return candidates[0], list(members.values())


def _jobs_in(spec: WorkflowSpec) -> list[WorkflowSpec]:
    functions: list[object] = list(spec.functions.values())
    return [unwrap(one) for one in functions if isinstance(one, WorkflowLike)]


def _split_reference(reference: str, folder: Path) -> tuple[str, str]:
    """Split `FILE[:name]` in two. The name is empty if there is none."""
    source, colon, name = reference.rpartition(":")
    # A colon can also be part of the path, as in a Windows drive.
    if not colon or _SLASH.search(name) or os.path.exists(folder / reference):
        return reference, ""
    return source, name


def _workflow_specs(members: dict[str, Declared]) -> dict[str, WorkflowSpec]:
    return {
        variable: unwrap(member)
        for variable, member in members.items()
        if isinstance(member, WorkflowLike)
    }


def _pick_workflows(
    source: str, name: str, by_variable: dict[str, WorkflowSpec]
) -> list[WorkflowSpec]:
    """Return the workflow with this name or in this variable, or all of them if `name` is empty."""
    if not by_variable:
        raise NotFoundError(
            f'{source} has no workflow. Make one at its top level: Workflow("name"), or @job'
        )
    specs = list(dict.fromkeys(by_variable.values()))
    if not name:
        return specs
    by_name = {spec.name: spec for spec in specs}
    spec = by_name.get(name) or by_variable.get(name)
    if spec is None:
        hint = suggestion(name, by_name) or f" It has {listing(by_name)}."
        raise NotFoundError(f"{source} has no workflow {quote(name)}.{hint}")
    return [spec]


def _load_members(source: str, folder: Path) -> dict[str, Declared]:
    """Return what a file or a module declares, by the name of the variable that holds it."""
    path = folder / source
    if not is_file_reference(source) and not os.path.isfile(path):
        return _module_members(_import_by_name(source, folder))
    if not os.path.exists(path):
        siblings = os.listdir(path.parent) if os.path.isdir(path.parent) else []
        raise NotFoundError(f"there is no file {path}.{suggestion(path.name, siblings)}")
    if path.suffix.lower() == ".py":
        return _module_members(import_file(path))
    document = read_document(path)
    spec = WorkflowSpec(document.data, path.absolute().parent, document)
    return {"": wrap_workflow(spec)}


def _module_members(module: ModuleType) -> dict[str, Declared]:
    return {name: value for name, value in vars(module).items() if is_declared(value)}


def is_declared(value: Any) -> bool:
    """Return whether a worker can be given a value. A lazy proxy is not made to load."""
    kind = type(value)
    if issubclass(kind, type):  # The base class that a file has imported has nothing to serve.
        return issubclass(value, ServedClass) and ServedClass not in value.__bases__
    return issubclass(kind, WorkflowLike | Graph | Reactor)


def _import_by_name(name: str, folder: Path) -> ModuleType:
    if not all(part.isidentifier() for part in name.split(".")):
        raise NotFoundError(f"there is no file or module {quote(name)}.")
    file = _document_named(name, folder)
    if file and "." not in name:
        search_path = [str(folder.absolute()), *sys.path]
        if not PathFinder.find_spec(name, search_path):
            raise NotFoundError(f'there is no module {quote(name)}. Did you mean "{file}"?')
    return import_module(name, folder.absolute())


def _document_named(stem: str, folder: Path) -> str | None:
    """Return the name of a workflow file that is `stem` plus a suffix, if one exists."""
    for suffix in _DOCUMENT_SUFFIXES:
        if os.path.isfile(folder / (stem + suffix)):
            return stem + suffix
    return None
