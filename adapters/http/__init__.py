"""The HTTP API and the page. Each route parses a request, calls a service and renders JSON."""
