"""Reads and writes files: text, YAML and JSON, Python modules, exports and archives."""
