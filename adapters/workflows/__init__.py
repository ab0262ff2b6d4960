"""Workflows as users give them, in Python or in a file, and how they become runnable."""
