"""Packages on disk, and the processes that their code runs in."""
