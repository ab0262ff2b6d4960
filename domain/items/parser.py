"""Reads ruki text into its tree."""

import re
from datetime import UTC, datetime, timedelta
from functools import cache
from typing import Any

from lark import Lark, Token, Transformer, UnexpectedCharacters, UnexpectedToken, v_args

from ..wording import listing, quote, suggestion
from .syntax import FaultError, Statement, SyntaxNode, TriggerText

MAX_TEXT, MAX_DEPTH = 64 * 1024, 64

# A "(" that opens a test always opens a condition, so a test begins with a `plain` term.
_GRAMMAR = r"""
?statement: select | change
select: SELECT [names] [where] [order] [limit] ["|" sink]
names: "*" | field ("," field)*
order: "order" "by" key ("," key)*
key: field [ASC | DESC]
limit: "limit" INT
?sink: command | clipboard
clipboard: CLIPBOARD "(" ")"
?change: create | update | delete
create: CREATE assignment+
update: UPDATE where "set" assignment+
delete: DELETE where
assignment: field "=" sum
?where: "where" either

trigger: "before" event [RUN] [where] "deny" STRING -> before
       | "after" event [RUN] [where] (change | command) -> after
       | "every" DURATION change -> every
?event: CREATE | UPDATE | DELETE
command: (RUN | START) "(" sum ")"

?either: both ("or" both)*
?both: negation ("and" negation)*
?negation: NOT negation -> negate
         | atom
?atom: "(" either ")"
     | lead (EQUAL | OPERATOR) sum -> compare
     | lead "is" [NOT] EMPTY -> emptiness
     | lead [NOT] IN sum -> membership
     | lead (ANY | ALL) atom -> quantify
lead: plain (SIGN term)* -> sum
sum: term (SIGN term)*
?term: plain | "(" sum ")"
?plain: field
      | NAME "(" [argument ("," argument)*] ")" -> call
      | OPEN [sum ("," sum)*] "]" -> members
      | (STRING | DATE | DURATION | INT | EMPTY) -> literal
      | PARAMETER -> parameter
?argument: sum | SELECT [where] -> subquery
field: NAME

SELECT: "select"
CREATE: "create"
UPDATE: "update"
DELETE: "delete"
RUN: "run"
START: "start"
CLIPBOARD: "clipboard"
ASC: "asc"
DESC: "desc"
NOT: "not"
IN: "in"
ANY: "any"
ALL: "all"
EMPTY: "empty"
OPEN: "["
EQUAL: "="
OPERATOR: /!=|<=|>=|<|>/
SIGN: /[-+]/
NAME: /[A-Za-z_][A-Za-z0-9_]*(\s*\.\s*[A-Za-z_][A-Za-z0-9_]*)*/
PARAMETER: /\$[A-Za-z_][A-Za-z0-9_]*/
DURATION.3: /[0-9]+(sec|min|hour|day|week|month|year)s?/
DATE.2: /[0-9]{4}-[0-9]{2}-[0-9]{2}/
INT: /[0-9]+/
STRING: /"([^"\\]|\\.)*"/s
COMMENT.4: /--[^\n]*/
%ignore COMMENT
%ignore /\s+/
"""
_SECONDS = {"sec": 1, "min": 60, "hour": 3600, "day": 86400, "week": 7 * 86400}
_SECONDS |= {"month": 30 * 86400, "year": 365 * 86400}
_ESCAPE = re.compile(
    r"\\(x[0-9a-fA-F]{2}|[0-3][0-7]{2}|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8}|.)", re.DOTALL
)
_ESCAPED = dict(zip('"\\ntrabfv', '"\\\n\t\r\a\b\f\v', strict=True))
_BRACKETS = re.compile(r'"(?:[^"\\]|\\.)*+"?|--[^\n]*|[(\[)\]]', re.DOTALL)
_IN_WORDS = {"NAME": "a field", "OPERATOR": "a comparison", "SIGN": '"+" or "-"', "$END": "the end"}
_IN_WORDS |= {
    "INT": "a number",
    "STRING": "text in double quotes",
    "DURATION": "a duration such as 3day",
}


def parse_statement(text: str) -> Statement:
    """Return the tree of a statement, or raise `FaultError`."""
    statement: Statement = _parse(text, "statement")
    return statement


def parse_trigger(text: str) -> TriggerText:
    """Return the tree of a trigger, or raise `FaultError`."""
    trigger: TriggerText = _parse(text, "trigger")
    return trigger


@cache
def _parser() -> Lark:
    starts = ["statement", "trigger"]
    return Lark(_GRAMMAR, parser="lalr", lexer="basic", start=starts, transformer=_Builder())


def _parse(text: str, start: str) -> Any:
    if len(text) > MAX_TEXT or len(text.encode(errors="replace")) > MAX_TEXT:
        raise FaultError(0, "it is longer than 64 KiB. Pass long values as parameters")
    if broken := re.search("[\ud800-\udfff]", text):
        raise FaultError(broken.start(), "this is not valid Unicode")
    depth = 0
    for found in _BRACKETS.finditer(text):
        depth += (found[0] in "([") - (found[0] in ")]")
        if depth > MAX_DEPTH:
            raise _too_deep(found.start())
    try:
        return _parser().parse(text, start)
    except UnexpectedCharacters as error:
        at = error.pos_in_stream or 0
        hints = {'"': "this text is never closed", "'": "text goes in double quotes"}
        raise FaultError(
            at, hints.get(text[at], f"{quote(text[at])} has no meaning here")
        ) from None
    except UnexpectedToken as error:
        raise _unexpected(error, len(text.rstrip())) from None


def _unexpected(error: UnexpectedToken, end: int) -> FaultError:
    spellings = {
        one.name: one.pattern.value for one in _parser().terminals if one.pattern.type == "str"
    }
    accepted = sorted(error.accepts or error.expected)
    words = [spellings[name] for name in accepted if name in spellings]
    wanted = [_IN_WORDS[name] for name in accepted if name in _IN_WORDS] + [
        f'"{one}"' for one in words
    ]
    at_end = error.token.type == "$END"
    found = "the end" if at_end else quote(str(error.token), 30)
    hint = "" if at_end else suggestion(str(error.token), words)
    expected = listing(wanted, 12).replace(" and ", " or ")
    return FaultError(
        end if at_end else _at(error.token), f"expected {expected}, but found {found}.{hint}"
    )


def _too_deep(at: int) -> FaultError:
    return FaultError(at, f"it is nested more than {MAX_DEPTH} deep")


def _at(token: Token) -> int:
    return token.start_pos or 0


def _node(kind: str, at: int, value: Any, *parts: SyntaxNode | None) -> SyntaxNode:
    given = tuple(part for part in parts if part)
    depth = 1 + max((part.depth for part in given), default=0)
    if depth > MAX_DEPTH + 2:  # A test and its two sides are not nesting.
        raise _too_deep(at)
    return SyntaxNode(kind, at, value, given, depth)


def _value(token: Token) -> Any:
    if token.type == "STRING":
        return _text(token)
    try:
        if token.type == "DATE":
            return datetime.fromisoformat(token).replace(tzinfo=UTC)
        if token.type == "DURATION":
            unit = token.lstrip("0123456789")
            return timedelta(seconds=int(token[: -len(unit)]) * _SECONDS[unit.removesuffix("s")])
        if token.type == "INT" and len(token) > 18:
            raise OverflowError
    except (ValueError, OverflowError):
        cause = "is not in the calendar" if token.type == "DATE" else "is too large"
        raise FaultError(_at(token), f"{token[:30]} {cause}") from None
    return int(token) if token.type == "INT" else None


def _text(token: Token) -> str:
    def unescape(found: re.Match[str]) -> str:
        code, at = found[1], _at(token) + 1 + found.start()
        if code in _ESCAPED:
            return _ESCAPED[code]
        number = -1 if len(code) == 1 else int(code, 8) if code.isdigit() else int(code[1:], 16)
        if not 0 <= number <= 0x10FFFF or 0xD800 <= number <= 0xDFFF:
            raise FaultError(at, f"\\{code} is no escape. Write a backslash as \\\\")
        return chr(number)

    return _ESCAPE.sub(unescape, token[1:-1])


@v_args(inline=True)
class _Builder(Transformer[Token, Any]):
    """Each method builds the rule of its name."""

    def select(
        self, word: Token, fields: Any, where: Any, order: Any, limit: Any, sink: Any
    ) -> Statement:
        return Statement(
            "select", _at(word), where, (), fields or (), order or (), limit, sink=sink
        )

    def names(self, *members: Any) -> tuple[Any, ...]:
        return members

    order = assignment = names

    def key(self, field: SyntaxNode, direction: Token | None) -> tuple[SyntaxNode, bool]:
        return field, direction == "desc"

    def limit(self, number: Token) -> int:
        if not _value(number):
            raise FaultError(_at(number), "a limit must be at least 1")
        return int(number)

    def create(self, word: Token, *assignments: Any) -> Statement:
        return Statement("create", _at(word), None, assignments)

    def update(self, word: Token, where: SyntaxNode, *assignments: Any) -> Statement:
        return Statement(str(word), _at(word), where, assignments)

    delete = update

    def command(self, word: Token, argument: SyntaxNode | None = None) -> Statement:
        return Statement(str(word), _at(word), argument=argument)

    clipboard = command

    def before(self, event: Token, run: Any, guard: Any, denial: Token) -> TriggerText:
        return TriggerText("before", str(event), bool(run), guard, _text(denial))

    def after(self, event: Token, run: Any, guard: Any, action: Statement) -> TriggerText:
        return TriggerText("after", str(event), bool(run), guard, action=action)

    def every(self, interval: Token, action: Statement) -> TriggerText:
        if not timedelta() < _value(interval) <= timedelta(days=36500):
            raise FaultError(_at(interval), "an interval must be above zero, and at most 100 years")
        return TriggerText("every", action=action, interval=_value(interval))

    def either(self, *members: SyntaxNode) -> SyntaxNode:
        return _node("or", members[0].at, None, *members)

    def both(self, *members: SyntaxNode) -> SyntaxNode:
        return _node("and", members[0].at, None, *members)

    def negate(self, word: Token | None, member: SyntaxNode) -> SyntaxNode:
        return _node("not", _at(word), None, member) if word else member

    def compare(self, left: SyntaxNode, operator: Token, right: SyntaxNode) -> SyntaxNode:
        return _node("compare", _at(operator), str(operator), left, right)

    def emptiness(self, left: SyntaxNode, negated: Token | None, word: Token) -> SyntaxNode:
        return _node("compare", _at(word), "!=" if negated else "=", left, self.literal(word))

    def membership(
        self, left: SyntaxNode, negated: Token | None, word: Token, right: SyntaxNode
    ) -> SyntaxNode:
        test: SyntaxNode = self.negate(negated, _node("in", _at(word), None, left, right))
        return test

    def quantify(self, left: SyntaxNode, word: Token, body: SyntaxNode) -> SyntaxNode:
        return _node(str(word), _at(word), None, left, body)

    def sum(self, first: SyntaxNode, *rest: Any) -> SyntaxNode:
        return (
            _node("sum", first.at, tuple(map(str, rest[::2])), first, *rest[1::2])
            if rest
            else first
        )

    def call(self, name: Token, *arguments: SyntaxNode | None) -> SyntaxNode:
        return _node("call", _at(name), str(name), *arguments)

    def members(self, bracket: Token, *members: SyntaxNode | None) -> SyntaxNode:
        return _node("list", _at(bracket), None, *members)

    def subquery(self, word: Token, where: SyntaxNode | None) -> SyntaxNode:
        return _node("select", _at(word), None, where)

    def literal(self, token: Token) -> SyntaxNode:
        return SyntaxNode("literal", _at(token), _value(token))

    def parameter(self, token: Token) -> SyntaxNode:
        return SyntaxNode("parameter", _at(token), token[1:])

    def field(self, token: Token) -> SyntaxNode:
        return SyntaxNode("field", _at(token), "".join(token.split()))
