"""The public `Workflow` class, and the steps that make a workflow or a file ready to run."""
