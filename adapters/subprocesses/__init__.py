"""The child processes in which a worker runs users' code, and how it talks to them."""
