"""Sources at work: the one runner, which knows no type, and the commands that manage them."""
