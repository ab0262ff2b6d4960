"""Parses a rule from its text. `str(rule)` is the inverse."""

from .rules import Rule


def parse_rule(text: str) -> Rule:
    """Return the rule that `text` describes, or raise `InputError` naming the column."""
    from . import rule_grammar  # lark is slow to import, and many workflows have no rules.

    return rule_grammar.parse(text)
