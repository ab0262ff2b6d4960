"""Finds the workflows, graphs and reactors that a FILE argument names."""

import os
import re
import sys
from importlib.machinery import PathFinder
from pathlib import Path

from ...domain.errors import InputError, NotFoundError
from ...domain.wording import listing, quote, suggestion
from ..files.documents import read_document
from ..files.modules import import_file, import_module
from ..graphs.graph import Graph
from ..graphs.reactor import Reactor
from .blueprint import Blueprint
from .workflow import Workflow

Declared = Workflow | Graph | Reactor
_FILE = re.compile(r".*(?:\.(?:ya?ml|json|py)(?::[^/\\:]*)?|[/\\].*)", re.IGNORECASE | re.DOTALL)


def names_a_file(reference: str) -> bool:
    """Tell a file from a registered name, by its suffix or by a slash."""
    return bool(_FILE.fullmatch(reference))


def declared_in(reference: str, folder: Path = Path()) -> list[Declared]:
    """Return the workflows that `FILE[:name]` picks, and the file's graphs and reactors."""
    source, pick = _split(reference, folder)
    members = _members_of(source, folder)
    others: list[Declared] = [one for one in members.values() if not isinstance(one, Workflow)]
    if others and len(others) == len(members):
        return others
    return [*map(Workflow._of, _pick(source, pick, members)[0]), *others]


def _split(reference: str, folder: Path) -> tuple[str, str]:
    source, colon, pick = reference.rpartition(":")
    is_whole = not colon or re.search(r"[/\\]", pick) or os.path.exists(folder / reference)
    return (reference, "") if is_whole else (source, pick)


def _pick(
    source: str, pick: str, members: dict[str, Declared]
) -> tuple[list[Blueprint], list[Blueprint]]:
    found = {name: one._blueprint for name, one in members.items() if isinstance(one, Workflow)}
    if not found:
        raise NotFoundError(
            f'{source} has no workflow. Make one at its top level: Workflow("name")'
        )
    every = list(dict.fromkeys(found.values()))
    if not pick:
        return every, every
    named = {_name(blueprint): blueprint for blueprint in every}
    if blueprint := named.get(pick) or found.get(pick):
        return [blueprint], every
    hint = suggestion(pick, named) or f" It has {listing(named)}."
    raise NotFoundError(f"{source} has no workflow {quote(pick)}.{hint}")


def find_one(reference: str, folder: Path = Path()) -> tuple[Blueprint, list[Declared]]:
    """Return the one workflow that `FILE[:name]` means, and all that the file holds."""
    source, pick = _split(reference, folder)
    picked, every = _pick(source, pick, members := _members_of(source, folder))
    included = {child for blueprint in every for child in blueprint.children.values()}
    if len(picked) > 1:
        picked = [blueprint for blueprint in picked if blueprint not in included] or picked
    if len(picked) > 1:
        names = [_name(blueprint) for blueprint in picked]
        raise InputError(
            f"{reference} has several workflows: {listing(names)}. Pick one: {reference}:{names[0]}"
        )
    return picked[0], list(members.values())


def _name(blueprint: Blueprint) -> str:
    return str(blueprint.data.get("name")) if isinstance(blueprint.data, dict) else ""


def _members_of(source: str, folder: Path) -> dict[str, Declared]:
    path = folder / source
    if not names_a_file(source) and not os.path.isfile(path):
        if not all(part.isidentifier() for part in source.split(".")):
            raise NotFoundError(f"there is no file or module {quote(source)}.")
        if file := _file_meant(source, folder):
            raise NotFoundError(f'there is no module {quote(source)}. Did you mean "{file}"?')
        module = import_module(source, folder.absolute())
    elif not os.path.exists(path):
        beside = os.listdir(path.parent) if os.path.isdir(path.parent) else ()
        raise NotFoundError(f"there is no file {path}.{suggestion(path.name, beside)}")
    elif path.suffix.lower() == ".py":
        module = import_file(path)
    else:
        document = read_document(path)
        return {"": Workflow._of(Blueprint(document.data, path.absolute().parent, document))}
    return {name: one for name, one in vars(module).items() if isinstance(one, Declared)}


def _file_meant(name: str, folder: Path) -> str | None:
    """Return the workflow file that has this name but for its suffix, if no module has it."""
    files = (name + suffix for suffix in (".yaml", ".yml", ".json"))
    file = next((one for one in files if os.path.isfile(folder / one)), None)
    if not file or "." in name or PathFinder.find_spec(name, [str(folder.absolute()), *sys.path]):
        return None
    return file
