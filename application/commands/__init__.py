"""The command services: all that changes something. Each records its `actor` on its events."""
