"""Sources: what starts runs."""
