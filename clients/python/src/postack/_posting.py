"""Turns the arguments of `post` into a posting in the caller's transaction."""

import json
from collections.abc import Mapping
from datetime import datetime
from typing import TypedDict

from postack import _tracing, _values
from postack._drivers.base import Handle
from postack._errors import Invalid
from postack._sql import Sql


class PostOptions(TypedDict, total=False):
    id: _values.Label
    """Unique per producer, and by default a UUIDv7. The same id again, with the same content, does nothing."""
    type: str | None
    """The name that the consumer picks a handler by."""
    key: _values.Label | None
    """Postings with one key are handled one at a time, in order."""
    metadata: Mapping[str, str] | None
    not_before: datetime | None
    """It is not published earlier."""
    expires_at: datetime | None
    """No attempt begins later."""


async def post(tx: Handle, sql: Sql, consumer: str, payload: object, options: PostOptions) -> str:
    if unknown := options.keys() - PostOptions.__optional_keys__:
        raise TypeError(f"post() got an unexpected keyword argument {min(unknown)!r}")
    given: Mapping[str, object] = options
    if given.get("id", "") is None:
        raise Invalid("id is None: if the database assigns it, flush or save the row first. For a new id, leave it out")
    type, key = options.get("type"), options.get("key")
    statement = sql.post(
        consumer=_values.text("consumer", consumer),
        payload=_values.encode("the payload", payload),
        id=_values.label("id", options["id"]) if "id" in options else None,
        type=None if type is None else _values.text("type", type),
        key=None if key is None else _values.label("key", key),
        metadata=_metadata(options.get("metadata"), is_json=not isinstance(payload, _values.BYTES)),
        not_before=_values.moment("not_before", options.get("not_before")),
        expires_at=_values.moment("expires_at", options.get("expires_at")),
    )
    if await tx.autocommits():
        raise Invalid("the connection is in autocommit, so the posting would commit alone: begin a transaction first")
    return await tx.run(statement)


def _metadata(given: Mapping[str, str] | None, *, is_json: bool) -> str | None:
    metadata = {} if given is None else _values.metadata(given)
    names = {name.lower() for name in metadata}
    if is_json and "content-type" not in names:
        metadata["content-type"] = "application/json"
    if "traceparent" not in names:
        metadata = _tracing.current_context() | metadata
    return json.dumps(metadata, ensure_ascii=False) if metadata else None
