"""Reads `package.toml`."""

import tomllib
from pathlib import Path

from pydantic import Field

from ...application.sources.factory import check_source
from ...domain.conversion import as_json
from ...domain.definitions.validation import field_problems
from ...domain.errors import InputError
from ...domain.fields import Model, Name, Names, Text
from ...domain.sources.definition import SourceDefinition
from ...domain.values import Json
from ..files.text import read_stream
from ..sources.discovery import source_types

MANIFEST = "package.toml"
_MAX_MANIFEST_BYTES = 1024 * 1024


class Manifest(Model):
    """The top-level keys of `package.toml`."""

    name: Name
    version: Name
    description: Text | None = None
    entry: Text | None = None
    workflows: Names = ()
    sources: dict[Name, SourceDefinition] = Field(default_factory=dict)


def read_manifest(folder: Path) -> Manifest:
    """Read and validate a package's manifest, or raise `InputError`."""
    data = _read_toml(folder / MANIFEST)
    problems = field_problems(Manifest, data, (), owner=MANIFEST)
    if problems:
        raise InputError(" ".join(problem.message for problem in problems))
    manifest = Manifest.model_validate(data)
    if not (manifest.entry or manifest.workflows or manifest.sources):
        raise InputError(f'{MANIFEST} declares nothing. Name a module as its "entry".')
    _check_sources(manifest.sources)
    return manifest


def _read_toml(path: Path) -> Json:
    if not path.is_file():
        raise InputError(
            f'it has no {MANIFEST}. Add one with a "name", a "version" and an "entry".'
        )
    with path.open("rb") as file:
        text = read_stream(file, MANIFEST, _MAX_MANIFEST_BYTES)
    try:
        return as_json(tomllib.loads(text))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{MANIFEST} is not valid TOML: {error}.") from None


def _check_sources(sources: dict[str, SourceDefinition]) -> None:
    """Check the sources in the order in which they are loaded, which is schedules first."""
    schedules = [name for name in sources if sources[name].trigger.get("type") == "cron"]
    others = [name for name in sources if name not in schedules]
    for name in schedules + others:
        check_source(source_types(), name, sources[name])
