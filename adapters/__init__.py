"""The outside world: Redis, files, task bodies, the Python API and the command line."""
