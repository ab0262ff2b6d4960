"""What a durable function sees: its steps and its context. `application/durable/` runs it."""
