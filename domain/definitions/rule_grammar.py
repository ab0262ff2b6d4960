"""The lark grammar of rules. Use it through `rule_parser`, which imports it only when needed."""

import json
import re
from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any, Literal, cast

from lark import Lark, Token, Transformer, UnexpectedInput
from lark.lark import PostLex

from ..conversion import as_json
from ..errors import InputError
from ..parsing import (
    END_OF_TEXT,
    describe_terminals,
    error_offset,
    expected_terminals,
    token_offset,
)
from ..values import MAX_NESTING, Json, JsonObject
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

# The lexer is contextual: it looks only for the terminals that are valid at each point. That lets
# a quoted keyword differ from a string, and lets each kind of string have its own name in errors.
_GRAMMAR = r"""
?start: rule

?rule: ALWAYS ("(" ")")?                                  -> always
     | STATUS_TEST "(" TASK_NAME ")"                      -> task_ended
     | CONTEXT_VALUE "(" CONTEXT_KEY "," _value_test ")"  -> context_value
     | COMBINATION "(" _separated{rule}? ")"              -> combination

_value_test: UNARY_OPERATOR ("," value)?
           | BINARY_OPERATOR "," value

?value: STRING                     -> string
      | NUMBER                     -> number
      | CONSTANT                   -> constant
      | "[" _separated{value}? "]" -> array
      | "{" _separated{pair}? "}"  -> object
pair: OBJECT_KEY ":" value

_separated{member}: member ("," member)* ","?

TASK_NAME: STRING
CONTEXT_KEY: STRING
OBJECT_KEY: STRING
STRING: /"(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+'/s
NUMBER: /-?(?:0|[1-9][0-9]{0,400})(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?/
CONSTANT: /(?ai:true|false|null)\b/
%ignore /\s+/
"""

_COMBINATIONS = ("all", "any", "none")
_KEYWORD_TERMINALS: dict[str, Iterable[str]] = {
    "ALWAYS": ["always"],
    "STATUS_TEST": STATUS_RULES,
    "CONTEXT_VALUE": ["context_value"],
    "COMBINATION": _COMBINATIONS,
    "UNARY_OPERATOR": sorted(UNARY_OPERATORS),
    "BINARY_OPERATOR": [name for name in OPERATORS if name not in UNARY_OPERATORS],
}
"""The rest of the grammar: the terminals that are made from lists of keywords."""

_RULE_NAMES = ("always", *STATUS_RULES, "context_value", *_COMBINATIONS)

# Where several terminals are always valid together, one of them describes the whole group.
_TERMINAL_DESCRIPTIONS = {
    "ALWAYS": f"a rule ({', '.join(_RULE_NAMES)})",
    "BINARY_OPERATOR": f"an operator ({', '.join(OPERATORS)})",
    "STRING": "a JSON value (text goes in quotes)",
    "TASK_NAME": "a task's name in quotes",
    "CONTEXT_KEY": "a context key in quotes",
    "OBJECT_KEY": "a key in quotes",
    END_OF_TEXT: "the end of the rule",
}
_VALUE_OPENERS = ("LSQB", "LBRACE")
_VALUE_CLOSERS = ("RSQB", "RBRACE")
_EXCERPT_LENGTH = 24
_LEADING_WORD = re.compile(r"""["']+[^"']*|\w*""")
_ESCAPE_OR_DOUBLE_QUOTE = re.compile(r'\\.|"')
_JSON_QUOTING = {"\\'": "'", '"': '\\"'}


def parse(text: str) -> Rule:
    """Return the rule that `text` describes, or raise `InputError` naming the column."""
    try:
        return cast("Rule", _parser().parse(text))
    except UnexpectedInput as error:
        raise _explain(error, text) from None


@cache
def _parser() -> Lark:
    keywords = [f"{name}: /{_keyword_regex(words)}/" for name, words in _KEYWORD_TERMINALS.items()]
    return Lark(
        _GRAMMAR + "\n".join(keywords),
        parser="lalr",
        lexer="contextual",
        postlex=_NestingLimits(),
        transformer=_RuleBuilder(),
    )


def _keyword_regex(words: Iterable[str]) -> str:
    """Return a regex for any of `words` in any letter case, bare or in quotes."""
    # This matches what `str.lower` turns into a keyword. Unicode matching would accept more.
    alternatives = "|".join(words).replace("k", "[k\N{KELVIN SIGN}]")
    word = f"(?ai:{alternatives})"
    return rf"""{word}\b|"'*{word}'*"|'"*{word}"*'"""


class _NestingLimits(PostLex):
    """Refuses deep nesting as the tokens arrive.

    The parser does not recurse, but the code that evaluates, copies and prints a rule does.
    """

    def process(self, stream: Iterator[Token]) -> Iterator[Token]:
        rule_depth = 0
        value_depth = 0
        for token in stream:
            if token.type == "COMBINATION" and rule_depth >= MAX_RULE_NESTING:
                raise InputError(
                    f"rules nest at most {MAX_RULE_NESTING} deep. Split it over two tasks"
                )
            if value_depth > MAX_NESTING and token.type not in _VALUE_CLOSERS:
                raise InputError(f"values nest at most {MAX_NESTING} deep")

            if token.type == "LPAR":
                rule_depth += 1
            elif token.type == "RPAR":
                rule_depth -= 1
            elif token.type in _VALUE_OPENERS:
                value_depth += 1
            elif token.type in _VALUE_CLOSERS:
                value_depth -= 1
            yield token


class _RuleBuilder(Transformer[Token, Rule]):
    """Each method builds the grammar rule of the same name from its children."""

    def always(self, children: list[Token]) -> Rule:
        return Always()

    def task_ended(self, children: list[Token]) -> Rule:
        test, task = children
        return TaskEnded(_keyword(test), _decode_string(task))

    def context_value(self, children: list[Any]) -> Rule:
        _, key_token, operator_token, *operands = children
        key = _decode_string(key_token)
        operator = _keyword(operator_token)
        # A unary operator ignores its operand, but one that is given must still be valid.
        operand = as_json(operands[0]) if operands else None
        if operator in UNARY_OPERATORS:
            return ContextValue(key, operator)
        return ContextValue(key, operator, operand)

    def combination(self, children: list[Any]) -> Rule:
        keyword, *members = children
        mode = cast("Literal['all', 'any', 'none']", _keyword(keyword))
        return Combination(mode, tuple(members))

    def string(self, children: list[Token]) -> str:
        return _decode_string(children[0])

    def number(self, children: list[Token]) -> Json:
        return json.loads(children[0])

    def constant(self, children: list[Token]) -> Json:
        return json.loads(children[0].lower())

    def array(self, children: list[Json]) -> list[Json]:
        return children

    def object(self, children: list[tuple[str, Json]]) -> JsonObject:
        return dict(children)

    def pair(self, children: list[Any]) -> tuple[str, Json]:
        key, value = children
        return _decode_string(key), value


def _keyword(spelling: str) -> str:
    return spelling.strip("\"'").lower()


def _decode_string(token: Token) -> str:
    """Return the value of a string in double or single quotes, which uses JSON's escapes."""

    def requote(match: re.Match[str]) -> str:
        return _JSON_QUOTING.get(match[0], match[0])

    contents = _ESCAPE_OR_DOUBLE_QUOTE.sub(requote, token[1:-1])
    try:
        value: str = as_json(json.loads(f'"{contents}"', strict=False))
    except ValueError:
        raise _syntax_error(
            expected="text with JSON's escapes",
            offset=token_offset(token),
            found=token,
            hint=" Write a backslash as \\\\.",
        ) from None
    return value


def _explain(error: UnexpectedInput, text: str) -> InputError:
    """Turn lark's error into one that gives the column, what was expected and a suggestion."""
    offset = error_offset(error, text)
    found = text[offset:].lstrip()
    terminals = expected_terminals(error)
    return _syntax_error(
        expected=_describe_expected(error, terminals),
        offset=offset,
        found=found,
        hint=_hint(terminals, found),
    )


def _describe_expected(error: UnexpectedInput, terminals: list[str]) -> str:
    parsed = error.interactive_parser.parser_state.value_stack
    if parsed and isinstance(parsed[-1], Token) and parsed[-1].type == "BINARY_OPERATOR":
        return f"a comma and the value for {_keyword(parsed[-1])}"
    # "a JSON value" covers the brackets that open one.
    shown = [name for name in terminals if name not in _VALUE_OPENERS]
    return describe_terminals(_parser(), shown, _TERMINAL_DESCRIPTIONS)


def _hint(terminals: list[str], found: str) -> str:
    word = _keyword(_LEADING_WORD.findall(found[:_EXCERPT_LENGTH])[0])
    if "ALWAYS" in terminals:
        return suggestion(word, _RULE_NAMES)
    if "BINARY_OPERATOR" in terminals:
        return suggestion(word, OPERATORS)
    if END_OF_TEXT in terminals:
        return " Combine rules with all(…), any(…) or none(…)."
    return ""


def _syntax_error(*, expected: str, offset: int, found: str, hint: str) -> InputError:
    excerpt = quote(found[:_EXCERPT_LENGTH]) if found else "the end"
    return InputError(f"expected {expected} at column {offset + 1}, but found {excerpt}.{hint}")
