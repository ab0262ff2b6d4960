"""Backs a namespace up, and restores one from a backup or from its history database."""
