"""Resolves the arguments that name a workflow's file or a stream of events."""

import os
import re

from ...application.code.bodies import WorkflowCode
from ...application.queries.run_ref import RunRef
from ...application.queries.runs import RunQueries
from ...application.queries.workflows import WorkflowQueries
from ...domain.definitions.plan import Plan
from ...domain.entities.requests import checked_entity_stream
from ...domain.errors import NotFoundError
from ...domain.ids import ENTITY_PREFIX, EVENT_PREFIX, is_stream_id
from ...domain.items.schema import ITEMS
from ...domain.sources.definition import SOURCES

_ITEM_ID = re.compile(r"item-\w{6}", re.IGNORECASE)


def load_plan(reference: str) -> Plan:
    """Return the plan of the workflow that `FILE[:NAME]` names."""
    return load_code(reference).plan


def load_code(reference: str) -> WorkflowCode:
    """Return that workflow with its code."""
    # Commands that only read a stream should not pay for these imports.
    from ..workflows.assembly import assemble
    from ..workflows.finding import find_one

    spec, _ = find_one(reference)
    return assemble(spec)


async def find_plan(workflows: WorkflowQueries, reference: str) -> Plan:
    """Return the plan that `FILE|NAME` names. For a bare word, a registered name comes first."""
    from ..files.modules import is_importable
    from ..workflows.finding import is_file_reference

    if is_file_reference(reference) or ":" in reference:
        return load_plan(reference)
    try:
        return await workflows.plan(reference)
    except NotFoundError:
        if os.path.isfile(reference) or is_importable(reference):
            return load_plan(reference)
        raise


def parse_item_id(reference: str) -> str | None:
    """Return the id of the item that an argument names, or None if it names something else."""
    text = reference.strip()
    return text.upper() if _ITEM_ID.fullmatch(text) else None


async def find_stream(runs: RunQueries, reference: str) -> RunRef:
    """Return the stream of a run, `sources`, `items`, `event.NAME` or `entity.TYPE/KEY`."""
    if reference.startswith(ENTITY_PREFIX) and not os.path.isfile(reference.partition(":")[0]):
        type_name, slash, key = reference.removeprefix(ENTITY_PREFIX).partition("/")
        if slash:
            return RunRef(checked_entity_stream(type_name, key))
        if is_stream_id(reference):
            return RunRef(reference)
    if reference.strip().lower() == ITEMS or parse_item_id(reference):
        return RunRef(ITEMS)
    is_event = reference.startswith(EVENT_PREFIX) and "/" not in reference
    if reference == SOURCES or (is_event and not os.path.isfile(reference.partition(":")[0])):
        return RunRef(reference)
    return await runs.find(reference)
