"""Helpers that the lark parsers of rules and of ruki share.

lark is slow to import, so import this module only from a module that is itself imported late.
"""

from collections.abc import Iterable, Mapping

from lark import Lark, Token, UnexpectedInput, UnexpectedToken

from .wording import listing

END_OF_TEXT = "$END"
"""The terminal that lark reports when the text runs out."""

_MAX_ALTERNATIVES_SHOWN = 12


def token_offset(token: Token) -> int:
    """Return the offset in the text at which a token starts."""
    return token.start_pos or 0


def is_at_end(error: UnexpectedInput) -> bool:
    """Tell whether parsing failed because the text ended too soon."""
    return isinstance(error, UnexpectedToken) and error.token.type == END_OF_TEXT


def error_offset(error: UnexpectedInput, text: str) -> int:
    """Return the offset in `text` at which parsing failed."""
    if is_at_end(error):
        # lark gives the end of the text the position of the last token.
        return len(text.rstrip())
    return error.pos_in_stream or 0


def expected_terminals(error: UnexpectedInput) -> list[str]:
    """Return the sorted names of the terminals that were valid where parsing failed."""
    # The error's own `expected` comes from the LALR table, which merges similar states and so
    # lists too many terminals. `accepts` tries each one.
    return sorted(error.interactive_parser.accepts())  # type: ignore[no-untyped-call]


def fixed_spellings(parser: Lark, terminals: Iterable[str]) -> list[str]:
    """Return the text of those terminals that have only one: keywords and punctuation."""
    spellings = {
        terminal.name: terminal.pattern.value
        for terminal in parser.terminals
        if terminal.pattern.type == "str"
    }
    return [spellings[name] for name in terminals if name in spellings]


def describe_terminals(parser: Lark, terminals: list[str], descriptions: Mapping[str, str]) -> str:
    """Return terminals as alternatives for a message: `a number, "," or ")"`.

    A terminal is shown by its entry in `descriptions`, or by its fixed spelling. One that has
    neither is left out.
    """
    described = [descriptions[name] for name in terminals if name in descriptions]
    spelled = [f'"{spelling}"' for spelling in fixed_spellings(parser, terminals)]
    alternatives = dict.fromkeys(described + spelled)
    return listing(alternatives, _MAX_ALTERNATIVES_SHOWN, conjunction="or")
