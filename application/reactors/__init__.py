"""Reactors at work: the commands that feed and steer them, and the runner that fires them."""
