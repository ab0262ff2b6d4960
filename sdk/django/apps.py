"""The app's configuration, which Django finds by this module's name."""

from django.apps import AppConfig


class WakelineConfig(AppConfig):  # type: ignore[misc]
    """Reads `settings.WAKELINE`, and finds each app's jobs and workflows."""

    name = "wakeline.django"
    label = "wakeline"

    def ready(self) -> None:
        """Set wakeline up. Nothing is connected to until it is used."""
        from ..adapters.django.start_up import set_up

        set_up()
