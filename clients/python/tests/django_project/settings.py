import os

from psycopg.conninfo import conninfo_to_dict

_parts = conninfo_to_dict(os.environ["DATABASE_URL"])

SECRET_KEY = "test"
INSTALLED_APPS = ["postack.django", "ledger"]
DATABASES = {
    "default": {
        "ENGINE": "django.db.backends.postgresql",
        "NAME": _parts["dbname"],
        **{name.upper(): _parts.get(name, "") for name in ("user", "password", "host", "port")},
        "OPTIONS": {"application_name": r"it's a \ test"},
    }
}
if "POOL" in os.environ:
    DATABASES["default"]["OPTIONS"]["pool"] = {"min_size": 1, "max_size": 1}
POSTACK = {"PARTICIPANT": os.environ["PARTICIPANT"]}
