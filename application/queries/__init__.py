"""The query services: all that only reads."""
