"""Run `migrate`, and then `runserver` beside `wakeline worker`. POST an `email` to /orders."""

import os
import sys

from django.core.management import execute_from_command_line

if __name__ == "__main__":
    os.environ.setdefault("DJANGO_SETTINGS_MODULE", "project.settings")
    execute_from_command_line(sys.argv)
