"""Reads a rule from its text. `str(rule)` is the inverse."""

import json
import re
from collections.abc import Callable, Collection
from typing import Literal, NoReturn, TypeVar, cast

from ..errors import InputError
from ..values import MAX_NESTING, Json, as_json
from ..wording import quote, suggestion
from .rules import (
    MAX_RULE_NESTING,
    OPERATORS,
    STATUS_RULES,
    UNARY_OPERATORS,
    Always,
    Combination,
    ContextValue,
    Rule,
    TaskEnded,
)

_T = TypeVar("_T")

_RULES = ("always", *STATUS_RULES, "context_value", "all", "any", "none")
_CONSTANTS = {"true": True, "false": False, "null": None}
_SPACE = re.compile(r"\s*")
_WORD = re.compile(r"[A-Za-z_]\w*")
_NUMBER = re.compile(r"-?(?:0|[1-9]\d{0,400})(?:\.\d+)?(?:[eE][-+]?\d+)?", re.ASCII)
_TEXT = re.compile(r""""(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+'""", re.DOTALL)
_REQUOTED = {"\\'": "'", '"': '\\"'}


def parse_rule(text: str) -> Rule:
    """Return the rule that `text` spells, or raise `InputError` naming the column."""
    return _Parser(text).parse()


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text
        self._at = 0

    def parse(self) -> Rule:
        rule = self._rule(0)
        if self._peek():
            self._fail("the end of the rule", " Combine rules with all(…), any(…) or none(…).")
        return rule

    def _rule(self, depth: int) -> Rule:
        word = self._word(_RULES, "a rule")
        if word == "always":
            if self._accept("("):
                self._expect(")")
            return Always()
        self._expect("(")
        if word in STATUS_RULES:
            rule: Rule = TaskEnded(word, self._string("a task's name in quotes"))
        elif word == "context_value":
            rule = self._context_value()
        elif depth >= MAX_RULE_NESTING:
            raise InputError(f"rules nest at most {MAX_RULE_NESTING} deep. Split it over two tasks")
        else:
            members = self._until(")", lambda: self._rule(depth + 1))
            return Combination(cast("Literal['all', 'any', 'none']", word), tuple(members))
        self._expect(")")
        return rule

    def _context_value(self) -> ContextValue:
        key = self._string("a context key in quotes")
        self._expect(",")
        operator = self._word(OPERATORS, "an operator")
        if not self._accept(","):
            if operator not in UNARY_OPERATORS:
                self._fail(f"a comma and the value for {operator}")
            return ContextValue(key, operator)
        operand = as_json(self._value(0))
        return ContextValue(key, operator, None if operator in UNARY_OPERATORS else operand)

    def _value(self, depth: int) -> Json:
        if depth > MAX_NESTING:
            raise InputError(f"values nest at most {MAX_NESTING} deep")
        if self._accept("["):
            return self._until("]", lambda: self._value(depth + 1))
        if self._accept("{"):
            return dict(self._until("}", lambda: self._pair(depth + 1)))
        if number := self._match(_NUMBER):
            return json.loads(number)
        if (word := _WORD.match(self._text, self._at)) and word[0].lower() in _CONSTANTS:
            self._at = word.end()
            return _CONSTANTS[word[0].lower()]
        return self._string("a JSON value (text goes in quotes)")

    def _pair(self, depth: int) -> tuple[str, Json]:
        key = self._string("a key in quotes")
        self._expect(":")
        return key, self._value(depth)

    def _until(self, closer: str, read: Callable[[], _T]) -> list[_T]:
        members: list[_T] = []
        while not self._accept(closer):
            members.append(read())
            if self._peek() != closer and not self._accept(","):
                self._fail(f'"," or "{closer}"')
        return members

    def _string(self, expected: str) -> str:
        literal = self._match(_TEXT) or self._fail(expected)
        inner = re.sub(r'\\.|"', lambda found: _REQUOTED.get(found[0], found[0]), literal[1:-1])
        try:
            return cast("str", as_json(json.loads(f'"{inner}"', strict=False)))
        except ValueError:
            self._at -= len(literal)
            self._fail("text with JSON's escapes", " Write a backslash as \\\\.")

    def _word(self, known: Collection[str], expected: str) -> str:
        self._peek()
        start = self._at
        word = (self._match(_WORD) or self._match(_TEXT) or "").strip("\"'").lower()
        if word not in known:
            self._at = start
            self._fail(f"{expected} ({', '.join(known)})", suggestion(word, known))
        return word

    def _peek(self) -> str:
        self._at = cast("re.Match[str]", _SPACE.match(self._text, self._at)).end()
        return self._text[self._at : self._at + 1]

    def _match(self, pattern: re.Pattern[str]) -> str | None:
        self._peek()
        found = pattern.match(self._text, self._at)
        if found:
            self._at = found.end()
        return found[0] if found else None

    def _accept(self, mark: str) -> bool:
        found = self._peek() == mark
        self._at += found
        return found

    def _expect(self, mark: str) -> None:
        if not self._accept(mark):
            self._fail(f'"{mark}"')

    def _fail(self, expected: str, hint: str = "") -> NoReturn:
        rest = self._text[self._at : self._at + 24]
        found = quote(rest) if rest else "the end"
        raise InputError(f"expected {expected} at column {self._at + 1}, but found {found}.{hint}")
