"""What a type of source is, and how one is built from a definition."""
