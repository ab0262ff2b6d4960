"""The one path by which new events are stored."""
