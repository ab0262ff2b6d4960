"""Definitions, rules, lifecycles and the one decision. Pure: no I/O, clock or randomness."""
