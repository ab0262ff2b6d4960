"""Reads `workflow.yaml`: the workflows, tokens, sources, statuses and triggers of a project."""

import glob
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from ...application.items.rulebook import OwnTriggers
from ...application.sources.building import OwnSources, check_source
from ...domain.definitions.validation import field_problems
from ...domain.errors import DefinitionError, InputError, Place, Problem, StatementError
from ...domain.fields import Model, Name, Names, Text, lower_case
from ...domain.ids import derive_id
from ...domain.items.schema import DEFAULT_STATUSES, status_name
from ...domain.items.triggers import Trigger, TriggerSet
from ...domain.sources.definition import SourceDefinition
from ...domain.values import escape_surrogates
from ..sources.discovery import source_types
from .documents import Document, read_document


class TokenSetting(Model):
    """A bearer token: the variable that holds it, and what it may do."""

    env: str = Field(min_length=1)
    role: Annotated[Literal["read", "write"], BeforeValidator(lower_case)] = "read"


class TriggerSetting(Model):
    """A trigger's text, and the name that messages and events give it."""

    ruki: str
    description: Text | None = None


class StatusSetting(Model):
    """A status. The keys but `key` and `default` are ignored, so that tiki's files load."""

    key: Text
    default: bool = False
    label: str | None = None
    emoji: str | None = None
    active: bool = False
    done: bool = False


def _short_for(key: str) -> BeforeValidator:
    return BeforeValidator(lambda value: {key: value} if isinstance(value, str) else value)


class Settings(Model):
    """The keys of the file."""

    workflows: Names = ()
    packages: Text | None = None
    tokens: dict[Name, TokenSetting] = Field(default_factory=dict)
    sources: dict[Name, SourceDefinition] = Field(default_factory=dict)
    statuses: tuple[Annotated[StatusSetting, _short_for("key")], ...] = ()
    triggers: tuple[Annotated[TriggerSetting, _short_for("ruki")], ...] = ()


@dataclass
class Configuration:
    """What the files say together. The last file that has a key wins for that key."""

    settings: Settings = field(default_factory=Settings)
    documents: dict[str, Document] = field(default_factory=dict)
    """The file that each key came from."""

    def problem(self, message: str, place: Place) -> Problem:
        """Return a problem with the file and the line of a place."""
        return self.documents[str(place[0])].locate(Problem(message, place))

    def triggers(self) -> OwnTriggers | None:
        """Return the checked triggers and statuses, if the files have either, or raise."""
        if "triggers" not in self.documents and not self.settings.statuses:
            return None
        by_default = sorted(self.settings.statuses, key=lambda status: not status.default)
        statuses = [status_name(status.key) for status in by_default] or list(DEFAULT_STATUSES)
        if "" in statuses or len(set(statuses)) < len(statuses):
            text = "a status is blank, or two are the same once written in snake_case."
            raise DefinitionError([self.problem(text, ("statuses",))])
        triggers = []
        for index, one in enumerate(self.settings.triggers):
            try:
                triggers.append(Trigger(one.ruki, one.description, index + 1, statuses))
            except StatementError as error:
                text, at, cause, name = error.args
                raise StatementError(
                    text, at, cause, str(self.problem(name, ("triggers", index)))
                ) from None
        return OwnTriggers(TriggerSet(triggers, statuses), "triggers" in self.documents)

    def sources(self) -> OwnSources | None:
        """Return the checked sources, if the files have the key, or raise `DefinitionError`."""
        if "sources" not in self.documents:
            return None
        problems = []
        for name, definition in self.settings.sources.items():
            try:
                check_source(source_types(), name, definition)
            except InputError as error:
                problems.append(self.problem(str(error), ("sources", name)))
        if problems:
            raise DefinitionError(problems)
        path = escape_surrogates(os.path.abspath(self.documents["sources"].file))
        return OwnSources(self.settings.sources, derive_id(path))

    def package_folder(self) -> Path | None:
        """Return the folder that `packages:` names, which is relative to its file."""
        if self.settings.packages is None:
            return None
        return Path(self.documents["packages"].file).parent / self.settings.packages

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


def read_configuration(paths: Iterable[Path]) -> Configuration:
    """Read some files, weakest first."""
    merged: dict[str, Any] = {}
    documents: dict[str, Document] = {}
    for path in paths:
        shown = path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
        document = read_document(shown, may_be_empty=True)
        data = {} if document.data is None else document.data
        if isinstance(data, dict) and "tasks" in data:
            continue  # It is a workflow that happens to have this name.
        problems = field_problems(Settings, data, (), owner="the file")
        if problems or document.problems:
            raise DefinitionError([*document.problems, *map(document.locate, problems)])
        merged |= data
        documents |= dict.fromkeys(data, document)
    given = {key: value for key, value in merged.items() if value is not None}
    return Configuration(Settings.model_validate(given), documents)
