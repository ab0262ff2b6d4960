"""Finding runs: what a run is found by, the filters, and what the runs found have in common."""
