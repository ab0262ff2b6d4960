"""Asks before a command does what is hard to take back."""

import sys

import click

from ...domain.errors import InputError, RefusedError


def confirm(verb: str, subject: str) -> None:
    """Return if the user agrees, and otherwise raise."""
    if not (sys.stdin and sys.stdin.isatty()):
        raise InputError(f"this would {verb} {subject}. There is no terminal to ask at: add --yes.")
    if not click.confirm(f"{verb.capitalize()} {subject}?", err=True):
        raise RefusedError("nothing was changed.")
