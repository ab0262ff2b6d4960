"""Lays out the results of commands for people to read."""
