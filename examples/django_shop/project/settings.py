"""A shop that sends its receipts in the background. Set PGDATABASE to use PostgreSQL."""

import os
from pathlib import Path

SECRET_KEY = "only for this example"
ALLOWED_HOSTS = ["127.0.0.1", "localhost"]
ROOT_URLCONF = "shop.views"
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
INSTALLED_APPS = ["wakeline.django", "shop"]

if name := os.environ.get("PGDATABASE"):  # The driver reads PGHOST and the others by itself.
    database = {"ENGINE": "django.db.backends.postgresql", "NAME": name, "CONN_MAX_AGE": 600}
else:
    database = {"ENGINE": "django.db.backends.sqlite3", "NAME": Path(__file__).parents[1] / "db"}
DATABASES = {"default": database}

WAKELINE = {"ACTOR": "shop"}
