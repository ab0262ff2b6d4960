"""Published events: facts that runs wait for, and are started by. Each name has one stream."""
