"""Users' own event-sourced state machines, one for each key."""
