"""The commands that help to write a workflow."""

import json
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ...domain.errors import DefinitionError, InputError, Problem
from ...domain.wording import count
from .options import FILE, shared, shared_options
from .output import claim_stdout, say, show, show_json, write
from .session import connected

if TYPE_CHECKING:
    from ..api.async_client import AsyncClient


@click.command()
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=FILE)
@shared_options
def validate(files: tuple[str, ...]) -> int:
    """Check workflow files, and report every problem.

    It imports the functions that they name, and needs no store.

    \b
    Example:
      wakeline validate orders.yaml
    """
    claim_stdout()
    reports = [_validate(file) for file in files]
    if shared("json"):
        show_json(*reports)
    return 0 if all(report["valid"] for report in reports) else 2


def _is_configuration(file: str) -> bool:
    from ..configuration import Settings
    from ..files.documents import read_document

    if not (re.search(r"\.(ya?ml|json)$", file) and os.path.isfile(file)):
        return False
    data = read_document(Path(file), may_be_empty=True).data
    keys = data.keys() if isinstance(data, dict) else set[str]()
    return not keys & {"name", "tasks"} and bool(keys & Settings.model_fields.keys())


def _validate(file: str) -> dict[str, Any]:
    from ...application.code.registry import check_bundles
    from ..configuration import read_configuration
    from ..settings import read_settings
    from ..workflows.bundles import load_bundle

    files, summary = [file], ""
    plans, problems = [], tuple[Problem, ...]()
    try:
        if _is_configuration(file):
            configuration = read_configuration([Path(file).absolute()])
            own, files = configuration.triggers(), configuration.workflow_files()
            configuration.sources()
            triggers = count(len(own.triggers.triggers) if own else 0, "trigger")
            summary = f"{file} is valid, with {triggers}."
        else:
            configuration = read_configuration(read_settings(config=shared("config")).config)
        bundle = load_bundle(files)
        # Packages, and the other files of workflow.yaml, may declare what this one uses.
        has_company = configuration.package_folder() or configuration.workflow_files() not in (
            [],
            files,
        )
        check_bundles([bundle], bundle if has_company else None)
        plans = [workflow.plan for workflow in bundle.workflows.values()]
        if bundle.graphs or bundle.reactors:
            graphs, reactors = len(bundle.graphs), len(bundle.reactors)
            declared = f"{count(graphs, 'graph')} and {count(reactors, 'reactor')}"
            summary = f"{file} is valid, with {declared}."
    except InputError as error:
        problems = error.problems if isinstance(error, DefinitionError) else (Problem(str(error)),)
    for problem in problems:
        say(str(problem))
    if not shared("json"):
        show([summary] if summary and not problems else [])
        show(
            f'{file}: "{one.name}" is valid, with {count(len(one.nodes), "task")}.' for one in plans
        )
    return {
        "file": file,
        "valid": not problems,
        "workflows": [plan.name for plan in plans],
        "problems": [
            {"file": one.file or file, "line": one.line, "message": one.message} for one in problems
        ],
    }


@click.command()
@click.argument("subject", metavar="FILE|RUN", type=FILE)
@connected
async def diagram(client: "AsyncClient", subject: str) -> None:
    """Print a workflow's graph in Mermaid; a run's has statuses.

    \b
    Example:
      wakeline diagram orders.yaml
    """
    from ...projections.diagram import mermaid
    from ..workflows.assembly import assemble
    from ..workflows.finding import find_one

    is_id = re.fullmatch(r"last|[0-9a-f]+", subject) and not os.path.isfile(subject)
    if is_id or re.search(r"\.(jsonl|ndjson|gz)(:\w+)?$", subject):
        fold = await (await client.get(subject))._fold()
        text = mermaid(fold.plan, fold.statuses())
    else:
        text = mermaid(assemble(find_one(subject)[0]).plan)
    if shared("json"):
        show_json({"mermaid": text})
    else:
        show([text])


@click.command()
@shared_options
def schema() -> None:
    """Print the JSON Schema of a workflow file, for editors.

    \b
    Example:
      wakeline schema > wakeline.schema.json
    """
    from ...domain.definitions.workflow import file_schema

    write(json.dumps(file_schema(), indent=None if shared("json") else 2) + "\n")


COMMANDS = [validate, diagram, schema]
