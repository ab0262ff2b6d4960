"""Runs many workflows through many faults, then holds the promises against what happened."""
