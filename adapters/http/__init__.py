"""The HTTP API and the page: thin adapters over the same commands and projections."""
