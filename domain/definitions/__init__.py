"""Workflow definitions: their model, rules, validation and execution plan."""
