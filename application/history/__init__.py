"""Copies every event to the history database, frees Redis, and reads from both as one."""
