"""Each module here adds the types in its `TYPES`. Nothing else needs to know of it."""
