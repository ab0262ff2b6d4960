"""Computation graphs and reactors as users give them, and the one executor of graphs."""
