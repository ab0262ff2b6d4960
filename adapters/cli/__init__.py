"""The command line.

`wakeline --help` imports every command. To keep that quick, a command imports its views, and
anything else that is slow to load, only when it runs.
"""
