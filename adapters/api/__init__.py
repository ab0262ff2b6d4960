"""The Python API. It is written once, async, and wrapped thinly for sync callers."""
