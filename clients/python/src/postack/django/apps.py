"""Installs the schema before Django's own migrations, so that those can post."""

import re
from typing import Any

from django.apps import AppConfig
from django.core.exceptions import ImproperlyConfigured
from django.core.management import CommandError
from django.db import connections
from django.db.models.signals import pre_migrate

from postack import PostackError, migrate
from postack.django._settings import read_settings

_NOT_FOR_LIBPQ = {"context", "cursor_factory", "prepare_threshold"}


class PostackConfig(AppConfig):
    name = "postack.django"
    label = "postack"
    verbose_name = "postack"

    def ready(self) -> None:
        read_settings()
        pre_migrate.connect(_install_schema, sender=self)


def _install_schema(*, using: str, **_: object) -> None:
    settings = read_settings()
    if using != settings.database:
        return
    try:
        migrate(_connection_string(connections[using]), participant=settings.participant, schema=settings.schema)
    except PostackError as error:
        raise CommandError(f"cannot install postack's schema: {error}") from error


def _connection_string(connection: Any) -> str:
    if connection.vendor != "postgresql":
        raise ImproperlyConfigured(
            f"the database {connection.alias!r} is {connection.vendor}: postack needs PostgreSQL"
        )
    parameters = {name: value for name, value in connection.get_connection_params().items() if value is not None}
    if role := connection.settings_dict["OPTIONS"].get("assume_role"):
        parameters["options"] = f"{parameters.get('options', '')} -c role={_escaped(role, ' ')}"
    quote = "'"
    return " ".join(
        f"{name}='{_escaped(str(value), quote)}'" for name, value in parameters.items() if name not in _NOT_FOR_LIBPQ
    )


def _escaped(text: str, special: str) -> str:
    return re.sub(rf"([\\{special}])", r"\\\1", text)
