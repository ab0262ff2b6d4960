"""Users' code as the application sees it: bodies, graphs, and the context that they get."""
