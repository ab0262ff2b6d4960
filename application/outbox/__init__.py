"""Delivers what one stream's events require of another stream, and fires timers."""
