"""Jobs: functions that are workflows of one task, and the default client that starts them."""
