"""Reads the setting `POSTACK`."""

from dataclasses import dataclass

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.db import DEFAULT_DB_ALIAS


@dataclass(frozen=True)
class Settings:
    participant: str
    schema: str
    database: str


def read_settings() -> Settings:
    given = getattr(settings, "POSTACK", None)
    if not isinstance(given, dict) or "PARTICIPANT" not in given:
        raise ImproperlyConfigured('postack needs this service\'s name: set POSTACK = {"PARTICIPANT": "NAME"}')
    if unknown := given.keys() - {"PARTICIPANT", "SCHEMA", "DATABASE"}:
        raise ImproperlyConfigured(f"POSTACK has the key {unknown.pop()!r}: use PARTICIPANT, SCHEMA and DATABASE")
    database = given.get("DATABASE", DEFAULT_DB_ALIAS)
    if database not in settings.DATABASES:
        raise ImproperlyConfigured(f"POSTACK names the database {database!r}, which is not in DATABASES")
    return Settings(given["PARTICIPANT"], given.get("SCHEMA", "postack"), database)
