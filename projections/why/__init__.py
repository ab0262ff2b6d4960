"""Explanations of why a run or a task has its status."""
