"""Replay: a recorded run decided again, under its own definition or another."""
