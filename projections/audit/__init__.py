"""Verification of hash chains and transitions, and the export format."""
