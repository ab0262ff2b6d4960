"""Runs: the `WorkflowRun` and `Task` aggregates, their commands, the decision and its state."""
