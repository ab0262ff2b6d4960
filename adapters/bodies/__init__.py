"""What tasks execute: functions, commands and HTTP requests."""
