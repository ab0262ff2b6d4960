"""Turns what a caller of the Python API passes into a workflow that is ready to run."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...application.code.facades import unwrap
from ...domain.errors import InputError
from ...domain.wording import quote
from .assembled import AssembledWorkflow
from .assembly import assemble
from .finding import find_one
from .spec import WorkflowSpec
from .workflow import Workflow, WorkflowLike, wrap_workflow


def load(source: str | os.PathLike[str] | Mapping[str, Any]) -> Workflow:
    """Return the workflow in a file, a module or a dict, or raise `DefinitionError`."""
    if isinstance(source, str | os.PathLike):
        spec, _ = find_one(os.fspath(source))
    else:
        spec = WorkflowSpec(source, Path.cwd())
    assemble(spec)
    # Copy the tasks, so that adding one later does not change the caller's dict.
    spec.data = {**spec.data, "tasks": dict(spec.data["tasks"])}
    return wrap_workflow(spec)


def assemble_workflow(workflow: WorkflowLike) -> AssembledWorkflow:
    """Validate a user's `Workflow` and return it ready to run, or raise `InputError`."""
    if not isinstance(workflow, WorkflowLike):
        raise InputError(f"expected a Workflow, not {quote(workflow)}. wakeline.load reads a file.")
    return assemble(unwrap(workflow))
