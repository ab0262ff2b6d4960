"""Reads `workflow.yaml`: a project's workflows, tokens, sources, triggers and retention."""

import glob
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from ..application.sources.factory import OwnSources, check_source
from ..application.trigger_registry import OwnTriggers
from ..domain.definitions.validation import field_problems
from ..domain.errors import DefinitionError, InputError, Place, Problem, StatementError
from ..domain.fields import Model, Name, Names, Text, lower_case, shorthand_for
from ..domain.ids import derive_id
from ..domain.items.custom_schema import CustomSchema
from ..domain.items.schema import DEFAULT_STATUSES, status_name
from ..domain.items.triggers import Trigger, TriggerSet
from ..domain.retention import RetentionPolicy
from ..domain.sources.definition import SourceDefinition
from ..domain.values import escape_surrogates
from .files.documents import Document, read_document
from .sources.discovery import source_types
from .tiki import TIKI_KEYS, read_tiki_settings


class TokenSetting(Model):
    """A bearer token: the environment variable that holds it, and its role."""

    env: str = Field(min_length=1)
    role: Annotated[Literal["read", "write"], BeforeValidator(lower_case)] = "read"


class TriggerSetting(Model):
    """A trigger's statement, and the description by which messages and events refer to it."""

    ruki: str
    description: Text | None = None


class StatusSetting(Model):
    """An item status. Only `key` and `default` are used; the rest let tiki's files load."""

    key: Text
    default: bool = False
    label: str | None = None
    emoji: str | None = None
    visual: str | None = None
    active: bool = False
    done: bool = False


class Settings(Model):
    """The top-level keys of `workflow.yaml`."""

    workflows: Names = ()
    packages: Text | None = None
    tokens: dict[Name, TokenSetting] = Field(default_factory=dict)
    sources: dict[Name, SourceDefinition] = Field(default_factory=dict)
    statuses: tuple[Annotated[StatusSetting, shorthand_for("key")], ...] = ()
    triggers: tuple[Annotated[TriggerSetting, shorthand_for("ruki")], ...] = ()
    retention: RetentionPolicy | None = None


@dataclass
class Configuration:
    """The merged settings of several files. Each top-level key comes from the last file with it."""

    settings: Settings = field(default_factory=Settings)
    documents: dict[str, Document] = field(default_factory=dict)
    """The file that each top-level key came from."""
    custom: CustomSchema = field(default_factory=CustomSchema)
    """The fields and types of tiki's that the file with the triggers declares."""
    warnings: list[str] = field(default_factory=list)
    """A line for each file of which something is ignored."""

    def problem(self, message: str, place: Place) -> Problem:
        """Return a problem with the file and line of a place in the settings."""
        document = self.documents[str(place[0])]
        return document.locate(Problem(message, place))

    def triggers(self) -> OwnTriggers | None:
        """Validate and return the triggers and statuses. Return None if the files have neither."""
        has_triggers = "triggers" in self.documents
        if not has_triggers and not self.settings.statuses:
            return None
        statuses = self._statuses()
        triggers = [
            self._parse_trigger(index, setting, statuses)
            for index, setting in enumerate(self.settings.triggers)
        ]
        return OwnTriggers(TriggerSet(triggers, statuses), has_triggers)

    def sources(self) -> OwnSources | None:
        """Validate and return the sources. Return None if the files have no `sources` key."""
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

    def retention(self) -> RetentionPolicy | None:
        """Return the retention policy. Return None if the files have none."""
        return self.settings.retention

    def package_folder(self) -> Path | None:
        """Return the folder that `packages` names. It is relative to the file with that key."""
        if self.settings.packages is None:
            return None
        return Path(self.documents["packages"].file).parent / self.settings.packages

    def workflow_files(self) -> list[str]:
        """Return the files that `workflows` names. They are relative to the file with that key."""
        files = []
        for index, pattern in enumerate(self.settings.workflows):
            files += self._expand_pattern(index, pattern)
        return files

    def _statuses(self) -> list[str]:
        """Return the names of the statuses, with the default one first."""
        if not self.settings.statuses:
            return list(DEFAULT_STATUSES)
        default_first = sorted(self.settings.statuses, key=lambda status: not status.default)
        names = [status_name(status.key) for status in default_first]
        if "" in names or len(set(names)) < len(names):
            message = "a status is blank, or two are the same once written in snake_case."
            document = self.documents["statuses"]
            key = "statuses" if document.data.get("statuses") else "fields"
            raise DefinitionError([document.locate(Problem(message, (key,)))])
        return names

    def _parse_trigger(self, index: int, setting: TriggerSetting, statuses: list[str]) -> Trigger:
        try:
            return Trigger(setting.ruki, setting.description, index + 1, statuses, self.custom)
        except StatementError as error:
            # Raise the same error, with the file and line in front of the trigger's label.
            text, offset, cause, label = error.args
            located_label = str(self.problem(label, ("triggers", index)))
            raise StatementError(text, offset, cause, located_label) from None

    def _expand_pattern(self, index: int, pattern: str) -> list[str]:
        folder = os.path.dirname(self.documents["workflows"].file)
        matches = glob.glob(os.path.join(glob.escape(folder), pattern), recursive=True)
        if matches:
            return sorted(matches)
        has_wildcards = glob.escape(pattern) != pattern
        if has_wildcards:
            message = f'"workflows" has the pattern {pattern}, which matches no file.'
            raise DefinitionError([self.problem(message, ("workflows", index))])
        # This may be `FILE:name`. If it is a missing file, loading it reports that.
        return [os.path.join(folder, pattern)]


def read_configuration(paths: Iterable[Path]) -> Configuration:
    """Read and merge configuration files. Later files override earlier ones."""
    merged: dict[str, Any] = {}
    documents: dict[str, Document] = {}
    custom = CustomSchema()
    warnings = []
    for path in paths:
        document = read_document(_relative_if_possible(path), may_be_empty=True)
        data = {} if document.data is None else document.data
        if isinstance(data, dict) and "tasks" in data:
            continue  # This is a workflow that happens to be called workflow.yaml.
        if isinstance(data, dict):
            data = {key: value for key, value in data.items() if key not in TIKI_KEYS}
        problems = field_problems(Settings, data, (), owner="the file")
        if problems or document.problems:
            raise DefinitionError([*document.problems, *map(document.locate, problems)])
        tiki = read_tiki_settings(document)
        if tiki.statuses:
            data["statuses"] = tiki.statuses
        if tiki.warning:
            warnings.append(tiki.warning)
        if "triggers" in data:
            custom = tiki.custom
        merged |= data
        documents |= dict.fromkeys(data, document)
    values = {key: value for key, value in merged.items() if value is not None}
    return Configuration(Settings.model_validate(values), documents, custom, warnings)


def _relative_if_possible(path: Path) -> Path:
    """Shorten a path for messages."""
    cwd = Path.cwd()
    return path.relative_to(cwd) if path.is_relative_to(cwd) else path
