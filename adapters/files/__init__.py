"""Files as people save them: text, YAML and JSON, Python modules, workflows."""
