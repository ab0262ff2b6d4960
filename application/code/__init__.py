"""Users' code as the application sees it: task bodies, graphs, and the context they receive."""
