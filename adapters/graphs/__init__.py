"""The public `Graph` and `Reactor` classes, and the executor that runs graphs."""
