"""Holds the jobs and workflows of all installed apps, as the one module that a worker loads."""

from ..adapters.django.start_up import discovered

globals().update({f"_{index}": declared for index, declared in enumerate(discovered())})
