"""Packages: which version of each is loaded."""
