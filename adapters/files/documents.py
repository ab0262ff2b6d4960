"""Reads a workflow file into plain data, and remembers the line of every part.

libyaml only parses here. Its loaders would apply YAML 1.1, where `no` is false and `010` is 8,
would let a repeated key win silently, and have no bound on depth or on what aliases expand to.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

import yaml

from ...domain.definitions.workflow import MAX_FILE_BYTES
from ...domain.errors import DefinitionError, Place, Problem
from ...domain.values import MAX_NESTING, Json
from ...domain.wording import quote
from .json_text import JsonError, parse_json
from .text import read_file

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_DEEPEST = MAX_NESTING + 4  # A task's arguments begin four levels down.
_MOST_VALUES = 2_000_000
_NULLS = frozenset({"", "~", "null", "Null", "NULL"})
_BOOLEANS = {word: word[0] in "tT" for word in ("true", "True", "TRUE", "false", "False", "FALSE")}
_INTEGER = re.compile(r"[-+]?[0-9]{1,4000}|0o[0-7]{1,4000}|0x[0-9a-fA-F]{1,3000}")
_FLOAT = re.compile(r"[-+]?(?:\.[0-9]+|[0-9]+(?:\.[0-9]*)?)(?:[eE][-+]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[-+]?\.(?:inf|Inf|INF)|\.(?:nan|NaN|NAN)")
_CORE_TAGS = {f"tag:yaml.org,2002:{tag}" for tag in ("int", "float", "bool", "null", "map", "seq")}
_TEXT_TAGS = {"!", "tag:yaml.org,2002:str"}
_CURES = {
    "\t": " Indent with spaces.",
    "\xa0": " It has a no-break space. Type a plain one.",
    "```": " Remove the Markdown fence.",
}


@dataclass(slots=True)
class _Node:
    value: Any
    """Text, a list of nodes, or a dict of key to its line and node."""
    line: int
    plain: bool = False
    """Whether text stood without quotes, and so may be a number, a boolean or null."""
    size: int = 1
    depth: int = 0


@dataclass
class Document:
    """A file's data. `problems` are those that still let the rest be checked."""

    file: str
    data: Json
    problems: list[Problem] = field(default_factory=list)
    root: _Node | None = None

    def locate(self, problem: Problem) -> Problem:
        """Return a problem with the file, and the line of the nearest part that exists."""
        node = self.root
        line = node.line if node else None
        for step in problem.place:
            members = node.value if node else None
            if isinstance(members, dict) and step in members:
                line, node = members[step]
            elif isinstance(members, list) and isinstance(step, int) and step < len(members):
                line, node = members[step].line, members[step]
            else:
                break
        return Problem(problem.message, problem.place, self.file, line)


def read_document(path: Path, may_be_empty: bool = False) -> Document:
    """Return what a YAML or JSON file holds, or raise `InputError`."""
    text, file = read_file(path, MAX_FILE_BYTES), str(path)
    if path.suffix.lower() == ".json":
        return _read_json(text, file)
    parser = _Parser(file)
    root = parser.parse(text)
    if root is None:
        if may_be_empty:
            return Document(file, None)
        message = 'the file is empty. A workflow has a "name" and "tasks".'
        raise DefinitionError([Problem(message, (), file, 1)])
    return Document(file, _data(root, False, ()), parser.problems, root)


def _read_json(text: str, file: str) -> Document:
    # JSON is nearly YAML, and only the YAML parser tells lines. It needs these two smoothed out.
    parser, root = _Parser(file), None
    try:
        root = parser.parse(re.sub(r"\\u[dD][89a-fA-F]", r"\\u00", text.replace("\t", " ")))
    except DefinitionError:
        parser.problems = []
    try:
        return Document(file, parse_json(text), [], root)
    except JsonError as error:
        problem = Problem(f"this is not valid JSON: {error}.", (), file, error.line)
        raise DefinitionError((not error.line and parser.problems) or [problem]) from None


class _Parser:
    def __init__(self, file: str) -> None:
        self._file = file
        self._anchors: dict[str, _Node] = {}
        self._size = self._values = 0
        self.problems: list[Problem] = []

    def parse(self, text: str) -> _Node | None:
        try:
            self._next = _LOADER(text).get_event
            self._next()
            if isinstance(self._next(), yaml.StreamEndEvent):
                return None
            root = self._node(self._next(), 0)
            while not isinstance(event := self._next(), yaml.StreamEndEvent):
                if isinstance(event, yaml.NodeEvent) and vars(event).get("value") != "":
                    line = _line(event)
                    self._refuse("a second document begins here. Give it a file of its own.", line)
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            near = "\n".join(text.split("\n")[max(line - 2, 0) : line])
            hint = next((cure for mark, cure in _CURES.items() if mark in near), "")
            cause = " ".join(filter(None, (error.problem, error.context)))
            self._refuse(f"this is not valid YAML: {cause}.{hint}", line)
        except yaml.YAMLError as error:
            line = text.encode()[: getattr(error, "position", 0)].count(b"\n") + 1
            self._refuse("this is not valid YAML: it holds a control character.", line)
        return root

    def _node(self, event: Any, depth: int) -> _Node:
        line, before = _line(event), self._size
        if isinstance(event, yaml.AliasEvent):
            node = self._anchors.get(event.anchor or "") or self._refuse(
                f"*{event.anchor} names no finished anchor. If it is text, put it in quotes.", line
            )
            self._grow(node.size, depth + node.depth, line)
            return node
        if event.tag and event.tag not in _CORE_TAGS and event.tag not in _TEXT_TAGS:
            self._refuse(f"the tag {quote(event.tag)} is not supported. Remove it.", line)
        if isinstance(event, yaml.ScalarEvent):
            plain = event.tag in _CORE_TAGS or not (event.style or event.tag)
            node = _Node(event.value, line, plain)
            self._grow(len(event.value) + 1, depth, line)
        else:
            self._grow(2, depth + 1, line)
            is_list = isinstance(event, yaml.SequenceStartEvent)
            node = _Node(self._list(depth + 1) if is_list else self._mapping(depth + 1), line)
            members = node.value if is_list else (member for _, member in node.value.values())
            node.depth = 1 + max((member.depth for member in members), default=0)
        node.size = self._size - before
        if event.anchor:
            self._anchors[event.anchor] = node
        return node

    def _list(self, depth: int) -> list[_Node]:
        members = []
        while not isinstance(event := self._next(), yaml.SequenceEndEvent):
            members.append(self._node(event, depth))
        return members

    def _mapping(self, depth: int) -> dict[str, tuple[int, _Node]]:
        own: dict[str, tuple[int, _Node]] = {}
        merged: dict[str, tuple[int, _Node]] = {}
        while not isinstance(event := self._next(), yaml.MappingEndEvent):
            key, line = self._node(event, depth), _line(event)
            value = self._node(self._next(), depth)
            if not isinstance(key.value, str):
                self._refuse("a key must be text. If this is a value, put it in quotes.", line)
            if key.value == "<<" and key.plain:
                for source in value.value if isinstance(value.value, list) else [value]:
                    if not isinstance(source.value, dict):
                        self._refuse("<< takes a mapping, or a list of mappings.", line)
                    merged = source.value | merged
            elif key.value in own:
                text = f"the key {quote(key.value)} is repeated from line {own[key.value][0]}."
                self.problems.append(Problem(f"{text} Keep one.", (), self._file, line))
            else:
                own[key.value] = (line, value)
        return merged | own if merged else own

    def _grow(self, size: int, depth: int, line: int) -> None:
        self._size += size
        self._values += 1
        if self._size > MAX_FILE_BYTES:
            self._refuse(f"with its aliases expanded, it is over {MAX_FILE_BYTES:,} bytes.", line)
        if self._values > _MOST_VALUES:
            self._refuse(f"it holds more than {_MOST_VALUES:,} values. Split it.", line)
        if depth > _DEEPEST:
            self._refuse(f"it is nested more than {MAX_NESTING} deep.", line)

    def _refuse(self, message: str, line: int) -> NoReturn:
        raise DefinitionError([Problem(message, (), self._file, line)])


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1


def _data(node: _Node, typed: bool, place: Place) -> Json:
    """Return a node as data. Only arguments, inputs and bodies are `typed` by how they look.

    Anywhere else the field knows its type, so a task may be called `2024` and a command `true`.
    """
    value = node.value
    if isinstance(value, dict):
        return {
            key: _data(member, typed or _holds_values(place, key), (*place[:2], key))
            for key, (_, member) in value.items()
        }
    if isinstance(value, list):
        return [
            member.value if not typed and member.plain else _data(member, typed, (0, 0, 0))
            for member in value
        ]
    if node.plain and value in _NULLS:
        return None
    return _scalar(value) if node.plain and typed else value


def _holds_values(place: Place, key: str) -> bool:
    if key == "json":
        return place[2:] == ("http",)
    return (len(place), key) in ((0, "input"), (2, "input"), (2, "with"))


def _scalar(text: str) -> Json:
    if text in _BOOLEANS:
        return _BOOLEANS[text]
    if _INTEGER.fullmatch(text):
        return int(text, 0 if text[:2] in ("0o", "0x") else 10)
    if _NOT_FINITE.fullmatch(text):
        return float(text.replace(".", ""))
    return float(text) if _FLOAT.fullmatch(text) else text
