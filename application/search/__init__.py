"""Finding runs, in Redis and in the history database."""
