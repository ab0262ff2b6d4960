"""Finds and reads `workflow.yaml`, which configures `serve` and `worker`."""

import glob
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from ...domain.errors import DefinitionError, Place, Problem
from ...domain.fields import Model, Name, Names, lower_case
from ...domain.validation import field_problems
from .documents import Document, read_document

NAME = "workflow.yaml"


class TokenSetting(Model):
    """A bearer token: the variable that holds it, and what it may do."""

    env: str = Field(min_length=1)
    role: Annotated[Literal["read", "write"], BeforeValidator(lower_case)] = "read"


class Settings(Model):
    """The keys of the file."""

    workflows: Names = ()
    tokens: dict[Name, TokenSetting] = Field(default_factory=dict)


@dataclass
class Configuration:
    """What the files say together. The last file that has a key wins for that key."""

    settings: Settings = field(default_factory=Settings)
    documents: dict[str, Document] = field(default_factory=dict)
    """The file that each key came from."""

    def problem(self, message: str, place: Place) -> Problem:
        """Return a problem with the file and the line of a place."""
        return self.documents[str(place[0])].locate(Problem(message, place))

    def workflow_files(self) -> list[str]:
        """Return the files that `workflows:` names, whose patterns are relative to its file."""
        files = []
        for index, pattern in enumerate(self.settings.workflows):
            folder = os.path.dirname(self.documents["workflows"].file)
            found = sorted(glob.glob(os.path.join(glob.escape(folder), pattern), recursive=True))
            if not found and glob.escape(pattern) != pattern:
                text = f'"workflows" has the pattern {pattern}, which matches no file.'
                raise DefinitionError([self.problem(text, ("workflows", index))])
            files += found or [os.path.join(folder, pattern)]
        return files


def read_configuration(named: str | os.PathLike[str] | None = None) -> Configuration:
    """Read the named file, or else those of the user, the project and the working directory."""
    merged: dict[str, Any] = {}
    documents: dict[str, Document] = {}
    for path in [Path(named)] if named else _candidates():
        document = read_document(path, may_be_empty=True)
        data = {} if document.data is None else document.data
        if not named and isinstance(data, dict) and "tasks" in data:
            continue  # It is a workflow that happens to have this name.
        problems = field_problems(Settings, data, (), owner="the file")
        if problems or document.problems:
            raise DefinitionError([*document.problems, *map(document.locate, problems)])
        merged |= data
        documents |= dict.fromkeys(data, document)
    given = {key: value for key, value in merged.items() if value is not None}
    return Configuration(Settings.model_validate(given), documents)


def _candidates() -> list[Path]:
    here = Path.cwd()
    own = Path(os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config"), "wakeline")
    roots = [folder for folder in (here, *here.parents) if os.path.exists(folder / ".git")][:1]
    paths = (folder / NAME for folder in dict.fromkeys([own, *roots, here]))
    return [Path(NAME) if path.parent == here else path for path in paths if os.path.isfile(path)]
