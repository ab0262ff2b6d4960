"""Packages at work: loading, upgrading and unloading them while a worker runs."""
