"""Packages on disk, and the child processes that their code runs in."""
