"""The Django app. With it in `INSTALLED_APPS`, `migrate` installs postack's schema, also in the test database."""

from django.db import connections
from django.db.backends.base.base import BaseDatabaseWrapper

from postack import Client
from postack.django._settings import read_settings

__all__ = ["get_client"]


def get_client() -> Client[BaseDatabaseWrapper]:
    """A client for the database and the schema that the setting `POSTACK` names."""
    settings = read_settings()
    return Client(connections[settings.database], schema=settings.schema)
