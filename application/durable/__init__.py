"""Runs a durable function against its journal. Nothing here reaches the store."""
