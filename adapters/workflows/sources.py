"""Finds the workflows that a FILE argument names."""

import os
import re
from pathlib import Path

from ...domain.errors import InputError, NotFoundError
from ...domain.wording import listing, quote, suggestion
from ..files.documents import read_document
from ..files.modules import import_file, import_module
from .blueprint import Blueprint
from .workflow import Workflow

_FILE = re.compile(r".*(?:\.(?:ya?ml|json|py)(?::[^/\\:]*)?|[/\\].*)", re.IGNORECASE | re.DOTALL)


def names_a_file(reference: str) -> bool:
    """Tell a file from a registered name, by its suffix or by a slash."""
    return bool(_FILE.fullmatch(reference))


def find_all(reference: str, folder: Path = Path()) -> tuple[list[Blueprint], list[Blueprint]]:
    """Return the workflows that `FILE[:name]` picks, and all that the file holds."""
    source, colon, pick = reference.rpartition(":")
    if not colon or re.search(r"[/\\]", pick) or os.path.exists(folder / reference):
        source, pick = reference, ""
    found = _blueprints_in(source, folder)
    every = list(dict.fromkeys(found.values()))
    if not pick:
        return every, every
    named = {_name(blueprint): blueprint for blueprint in every}
    if blueprint := named.get(pick) or found.get(pick):
        return [blueprint], every
    hint = suggestion(pick, named) or f" It has {listing(named)}."
    raise NotFoundError(f"{source} has no workflow {quote(pick)}.{hint}")


def find_one(reference: str, folder: Path = Path()) -> tuple[Blueprint, list[Blueprint]]:
    """Return the one workflow that `FILE[:name]` means, and all that the file holds."""
    picked, every = find_all(reference, folder)
    included = {child for blueprint in every for child in blueprint.children.values()}
    if len(picked) > 1:
        picked = [blueprint for blueprint in picked if blueprint not in included] or picked
    if len(picked) > 1:
        names = [_name(blueprint) for blueprint in picked]
        raise InputError(
            f"{reference} has several workflows: {listing(names)}. Pick one: {reference}:{names[0]}"
        )
    return picked[0], every


def _name(blueprint: Blueprint) -> str:
    return str(blueprint.data.get("name")) if isinstance(blueprint.data, dict) else ""


def _blueprints_in(source: str, folder: Path) -> dict[str, Blueprint]:
    path = folder / source
    if not names_a_file(source) and not os.path.isfile(path):
        if not all(part.isidentifier() for part in source.split(".")):
            raise NotFoundError(f"there is no file or module {quote(source)}.")
        module = import_module(source, folder.absolute())
    elif not os.path.exists(path):
        beside = os.listdir(path.parent) if os.path.isdir(path.parent) else ()
        raise NotFoundError(f"there is no file {path}.{suggestion(path.name, beside)}")
    elif path.suffix.lower() == ".py":
        module = import_file(path)
    else:
        document = read_document(path)
        return {"": Blueprint(document.data, path.absolute().parent, document)}
    members = vars(module).items()
    found = {name: value._blueprint for name, value in members if isinstance(value, Workflow)}
    if not found:
        raise NotFoundError(
            f'{source} has no workflow. Make one at its top level: Workflow("name")'
        )
    return found
