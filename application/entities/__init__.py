"""Decides on the commands to entities, in a process that has their classes."""
