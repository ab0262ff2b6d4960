"""Reads `package.toml`."""

import tomllib
from pathlib import Path

from pydantic import Field

from ...application.sources.building import check_source
from ...domain.definitions.validation import field_problems
from ...domain.errors import InputError
from ...domain.fields import Model, Name, Names, Text
from ...domain.sources.definition import SourceDefinition
from ...domain.values import as_json
from ..files.text import read_stream
from ..sources.discovery import source_types

MANIFEST = "package.toml"
_LARGEST = 1024 * 1024


class Manifest(Model):
    """The keys of the file."""

    name: Name
    version: Name
    description: Text | None = None
    entry: Text | None = None
    workflows: Names = ()
    sources: dict[Name, SourceDefinition] = Field(default_factory=dict)


def read_manifest(folder: Path) -> Manifest:
    """Return a package's manifest, or raise `InputError`. Schedules are checked first."""
    if not (folder / MANIFEST).is_file():
        raise InputError(
            f'it has no {MANIFEST}. Add one with a "name", a "version" and an "entry".'
        )
    with (folder / MANIFEST).open("rb") as file:
        text = read_stream(file, MANIFEST, _LARGEST)
    try:
        data = as_json(tomllib.loads(text))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{MANIFEST} is not valid TOML: {error}.") from None
    if problems := field_problems(Manifest, data, (), owner=MANIFEST):
        raise InputError(" ".join(problem.message for problem in problems))
    manifest = Manifest.model_validate(data)
    if not (manifest.entry or manifest.workflows or manifest.sources):
        raise InputError(f'{MANIFEST} declares nothing. Name a module as its "entry".')
    sources = sorted(manifest.sources.items(), key=lambda one: one[1].trigger.get("type") != "cron")
    for name, definition in sources:
        check_source(source_types(), name, definition)
    return manifest
