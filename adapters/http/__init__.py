"""The HTTP API and the web UI. Each route parses a request, calls a service and renders JSON."""
