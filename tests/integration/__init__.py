"""Tests that use a real Redis, with the engine in the test's own process."""
