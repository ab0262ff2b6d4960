"""The loops that keep triggers, sources and reactors going.

Every process runs them, with no leader. The streams decide who was first, so work that two
processes do at once takes effect once.
"""
