"""Actions on many runs, each carried out by a run of a built-in workflow."""
