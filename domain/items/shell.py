"""The command of a `run(…)`. Its literals are shell syntax, and every other value stays text.

A value is never part of the script. It is handed over in a variable, and the script gets a
reference that is quoted to suit the place where the rule put it.
"""

import re
from dataclasses import dataclass

from .expressions import Scope, expression, fault
from .operations import Evaluate, EvaluationContext, text_of
from .schema import Row, Type
from .syntax import SyntaxNode

_REFERENCES = {"'": "'\"${%s}\"'", '"': "${%s}"}
_SYNTAX = re.compile(r"""\$\(|[\\'"`()]""")


@dataclass(frozen=True)
class ShellCommand:
    """A script for `sh -c`, and the values of its variables."""

    script: str
    values: tuple[Evaluate, ...]

    def evaluate(self, world: EvaluationContext, row: Row) -> list[str]:
        """Return the values, in order."""
        return [text_of(value(world, row)) for value in self.values]


def variable(index: int) -> str:
    """Return the name of the variable that holds a value."""
    return f"WAKELINE_VALUE_{index + 1}"


def shell_command(node: SyntaxNode, scope: Scope) -> ShellCommand:
    """Return a command, or raise `FaultError`."""
    if (kind := expression(node, scope).type) is not Type.STRING:
        fault(node, f"a command must be text, and this is {kind}")
    script, values = "", list[Evaluate]()
    for piece in _pieces(node):
        if piece.kind == "literal":
            script += piece.value or ""
            continue
        opened, escapes = _quoting(script)
        if opened != "'" and script.endswith("$") and not _quoting(script[:-1])[1]:
            script = f"{script[:-1]}\\$"
        script += "\\" * escapes + _REFERENCES.get(opened, '"${%s}"') % variable(len(values))
        values.append(expression(piece, scope).evaluate)
    return ShellCommand(script, tuple(values))


def _pieces(node: SyntaxNode) -> list[SyntaxNode]:
    return [one for part in node.parts for one in _pieces(part)] if node.kind == "sum" else [node]


def _quoting(script: str) -> tuple[str, bool]:
    """Return what is open at the end of a script, and whether it ends in a live backslash."""
    opened, skip_to = [""], 0
    for found in _SYNTAX.finditer(script):
        mark, inside = found[0], opened[-1]
        if found.start() < skip_to or (inside == "'" and mark != "'"):
            continue
        if mark == "\\":
            skip_to = found.end() + 1
        elif mark == inside != "(" or (mark, inside) == (")", "("):
            opened.pop()
        elif mark in ("$(", "`") or (inside != '"' and mark != ")"):
            opened.append(mark[-1])
    return opened[-1], skip_to > len(script)
