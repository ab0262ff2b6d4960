"""Gives each service its ports and the services that it needs. Begin at `services.py`."""
