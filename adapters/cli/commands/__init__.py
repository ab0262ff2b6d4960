"""The subcommands, by subject. Each parses its arguments, calls a service and prints the result."""
