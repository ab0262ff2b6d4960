"""The history database, on the SQLite and PostgreSQL recorders of `eventsourcing`."""
