"""Installs the schema by running the `postack` binary, which holds the only copy of the SQL."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from postack import _values
from postack._errors import PostackError


def migrate(database_url: str, *, participant: str, schema: str = "postack") -> None:
    """Creates or upgrades the schema. `database_url` is a libpq connection string, in either form."""
    command = [
        find_binary(),
        "migrate",
        f"--participant={_values.text('participant', participant)}",
        f"--schema={_values.schema(schema)}",
    ]
    # Any user of the machine can read a process's arguments, so the URL goes in the environment.
    environment = os.environ | {"POSTACK_DATABASE_URL": _values.text("database_url", database_url)}
    environment.pop("POSTACK_DATABASE_URL_FILE", None)
    try:
        done = subprocess.run(command, env=environment, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    except OSError as error:
        raise PostackError(f"cannot run {command[0]}: {error.strerror}") from error
    if done.returncode != 0:
        cause = " ".join(done.stderr.decode(errors="replace").split())
        raise PostackError(f"postack migrate exited with {done.returncode}: {cause}")


def find_binary() -> str:
    """Looks at `POSTACK_BIN`, then beside the interpreter, then on `PATH`."""
    if named := os.environ.get("POSTACK_BIN"):
        if found := shutil.which(named):
            return found
        raise PostackError(f"POSTACK_BIN is {named!r}, which is not an executable file")
    if found := shutil.which("postack", path=Path(sys.executable).parent) or shutil.which("postack"):
        return found
    raise PostackError("cannot find the postack binary: install postack[cli], put it on PATH, or set POSTACK_BIN")
