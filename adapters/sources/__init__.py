"""The types of source: each module of `types`, and whatever packages add by entry point."""
