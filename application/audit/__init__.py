"""Histories as a whole: export, import, verification, the archive and the feed."""
