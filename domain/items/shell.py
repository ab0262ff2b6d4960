"""Compiles the command of a `run(…)`. Its literals are shell syntax, and all other values are data.

To prevent shell injection, a value is never pasted into the script. It is passed in an environment
variable, and the script gets a reference to that variable, quoted to suit its position.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from .expressions import compile_expression
from .operations import EvaluationContext, Evaluator, text_of
from .schema import Row, Type
from .scope import Scope
from .syntax import CompileError, SyntaxNode

_QUOTING_TOKEN = re.compile(r"""\$\(|[\\'"`()]""")
_CLOSERS = {"'": "'", '"': '"', "`": "`", "(": ")", "$(": ")"}
_OPENERS_INSIDE_DOUBLE_QUOTES = ("$(", "`")


@dataclass(frozen=True)
class ShellCommand:
    """A script for `sh -c`, and the expressions that give the values of its variables."""

    script: str
    values: tuple[Evaluator, ...]

    def evaluate(self, context: EvaluationContext, row: Row) -> list[str]:
        """Return the values of the script's variables, in order."""
        return [text_of(value(context, row)) for value in self.values]


def variable_name(index: int) -> str:
    """Return the name of the environment variable for the value at `index`."""
    return f"WAKELINE_VALUE_{index + 1}"


def compile_shell_command(node: SyntaxNode, scope: Scope) -> ShellCommand:
    """Return the command that the argument of `run(…)` describes, or raise `CompileError`."""
    command_type = compile_expression(node, scope).type
    if command_type is not Type.STRING:
        raise CompileError(node.offset, f"a command must be text, and this is {command_type}")
    script = ""
    values: list[Evaluator] = []
    for term in _terms(node):
        if term.kind == "literal":
            script += term.value or ""
        else:
            script = _append_reference(script, variable_name(len(values)))
            values.append(compile_expression(term, scope).evaluate)
    return ShellCommand(script, tuple(values))


def _terms(node: SyntaxNode) -> Iterator[SyntaxNode]:
    """Yield the terms of a sum, including those of the sums inside it."""
    if node.kind == "sum":
        for child in node.children:
            yield from _terms(child)
    else:
        yield node


def _append_reference(script: str, name: str) -> str:
    """Return `script` followed by a reference to a variable, which expands without being split."""
    quoting = _quoting_at_end(script)

    # A "$" or a backslash at the end would combine with the reference, so make it literal.
    if quoting.is_escaping:
        script += "\\"
    elif script.endswith("$") and quoting.opener != "'":
        before_dollar = script.removesuffix("$")
        if not _quoting_at_end(before_dollar).is_escaping:
            script = before_dollar + "\\$"

    reference = "${" + name + "}"
    if quoting.opener == '"':
        return script + reference
    if quoting.opener == "'":
        # Nothing expands inside single quotes, so close them and open them again afterwards.
        return f"{script}'\"{reference}\"'"
    return f'{script}"{reference}"'


class _Quoting(NamedTuple):
    opener: str | None
    """The innermost quote, bracket or command substitution that is still open."""
    is_escaping: bool
    """Whether the script ends in a backslash that would escape the next character."""


def _quoting_at_end(script: str) -> _Quoting:
    openers: list[str] = []
    escaped_index = -1
    for match in _QUOTING_TOKEN.finditer(script):
        if match.start() == escaped_index:
            continue
        token = match[0]
        innermost = openers[-1] if openers else None
        if innermost and token == _CLOSERS[innermost]:
            openers.pop()
        elif innermost == "'":
            continue  # Inside single quotes, only the closing quote is special.
        elif token == "\\":
            escaped_index = match.end()
        elif innermost == '"':
            if token in _OPENERS_INSIDE_DOUBLE_QUOTES:
                openers.append(token)
        elif token in _CLOSERS:
            openers.append(token)
    return _Quoting(
        opener=openers[-1] if openers else None,
        is_escaping=escaped_index == len(script),
    )
