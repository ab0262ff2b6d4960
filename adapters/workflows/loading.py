"""From what a caller hands over to a workflow that is ready to run."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...domain.errors import InputError
from ...domain.wording import quote
from .assembly import Assembled, assemble
from .blueprint import Blueprint
from .finding import find_one
from .workflow import Workflow


def load(source: str | os.PathLike[str] | Mapping[str, Any]) -> Workflow:
    """Return the workflow in a file, a module or a dict, or raise `DefinitionError`."""
    if isinstance(source, str | os.PathLike):
        blueprint = find_one(os.fspath(source))[0]
    else:
        blueprint = Blueprint(source, Path.cwd())
    assemble(blueprint)
    # The tasks are copied so that adding one does not change the caller's dict.
    blueprint.data = {**blueprint.data, "tasks": dict(blueprint.data["tasks"])}
    return Workflow._of(blueprint)


def assembled(workflow: Workflow) -> Assembled:
    """Return a workflow ready to run, or raise `InputError`."""
    if not isinstance(workflow, Workflow):
        raise InputError(f"expected a Workflow, not {quote(workflow)}. wakeline.load reads a file.")
    return assemble(workflow._blueprint)
