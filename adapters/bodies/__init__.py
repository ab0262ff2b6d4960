"""What tasks execute: Python functions and commands."""
