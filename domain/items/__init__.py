"""Items, and the ruki language that queries, changes, guards and reacts to them."""
