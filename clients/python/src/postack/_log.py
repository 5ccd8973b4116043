"""The logger. It escapes users' text in every record, also in a traceback."""

import logging
import traceback

from postack._errors import printable


def _escape(record: logging.LogRecord) -> bool:
    if isinstance(record.args, tuple):
        record.args = tuple(value if isinstance(value, int | float) else printable(str(value)) for value in record.args)
    if record.exc_info and record.exc_info[1]:
        # A formatter prints `exc_text` in place of `exc_info`, which stays for error trackers.
        record.exc_text = "\n".join(map(_escaped_part, traceback.format_exception(record.exc_info[1])))
    return True


def _escaped_part(part: str) -> str:
    """Frames, and the words between chained exceptions, keep their line breaks. An exception's own text does not."""
    part = part.removesuffix("\n")
    return "\n".join(map(printable, part.split("\n"))) if part.startswith((" ", "\n")) else printable(part)


log = logging.getLogger("postack")
log.addFilter(_escape)
