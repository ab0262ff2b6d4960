"""The command and query services, and the worker. They reach the outside only through ports."""
