"""`Entity` and `command`, and what calls a user's commands."""
