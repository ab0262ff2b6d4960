"""The worker: it takes tasks, runs their bodies, keeps its lease and recovers for others."""
