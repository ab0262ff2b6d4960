"""What attempts say while they run: logs, progress and streams."""
