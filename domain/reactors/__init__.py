"""Reactors: accumulators, and the firings that their values set off."""
