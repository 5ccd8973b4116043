"""A consumer that runs nothing of postack's: it speaks the wire, and keeps its own inbox in SQLite.

    python wire_consumer.py NAME NATS_URL SQLITE_FILE

It archives each payload once, and answers with its SHA-256. The streams must exist: any postack instance makes them.
"""

import asyncio
import base64
import hashlib
import json
import re
import sqlite3
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime

import nats
from nats.js.api import AckPolicy, ConsumerConfig

TABLES = """
    PRAGMA synchronous = EXTRA;
    CREATE TABLE IF NOT EXISTS inbox (producer TEXT, id TEXT, content TEXT, verdict TEXT, PRIMARY KEY (producer, id));
    CREATE TABLE IF NOT EXISTS issues (subject TEXT, detail TEXT, body BLOB);
    CREATE TABLE IF NOT EXISTS archive (producer TEXT, id TEXT, payload BLOB);
"""
UNREADABLE = (ValueError, KeyError, TypeError, RecursionError)
PUNCTUATION = re.compile(r"[\s,:]*")
# It only finds where values end, so it leaves numbers of any length unconverted.
SCANNER = json.JSONDecoder(parse_int=str)

Fields = dict[str, object]


@dataclass(frozen=True)
class Posting:
    producer: str
    id: str
    payload: bytes
    content: str
    """A hash of what a duplicate must repeat: the type, the key and the payload."""
    expires_at: datetime | None
    repeated: Fields
    """The fields that its result repeats."""


def parts(text: str) -> Iterator[str]:
    """An array's elements, or an object's names and values, as written: parsing would change a payload's bytes."""
    SCANNER.decode(text)
    inside, at = text.strip()[1:-1], 0
    while (gap := PUNCTUATION.match(inside, at)) and gap.end() < len(inside):
        _, at = SCANNER.raw_decode(inside, gap.end())
        yield inside[gap.end() : at]


def read(subject: str, envelope: str) -> Posting:
    if not envelope.startswith("{"):
        raise ValueError("it is not a JSON object")
    texts = list(parts(envelope))
    written = {json.loads(name): value for name, value in zip(texts[::2], texts[1::2], strict=True)}
    verbatim = written.pop("payload", "").encode()
    fields = {name: json.loads(value) for name, value in written.items() if value != "null"}
    _, consumer, producer = subject.split(".")
    if fields.get("v", 1) != 1:
        raise ValueError("its version is unknown")
    if (fields["header"]["producer"], fields["header"]["consumer"]) != (producer, consumer):
        raise ValueError("its header disagrees with its subject")
    if not isinstance(fields["id"], str) or not 0 < len(fields["id"].encode()) <= 200:
        raise ValueError("its id is not 1 to 200 bytes of text")
    if verbatim and "payload_base64" in fields:
        raise ValueError("it has both forms of payload")
    payload = verbatim or base64.b64decode(fields.get("payload_base64", ""), validate=True)
    labels = json.dumps([fields.get("type", ""), fields.get("key", "")]).encode()
    return Posting(
        producer=producer,
        id=fields["id"],
        payload=payload,
        content=hashlib.sha256(labels + payload).hexdigest(),
        expires_at=datetime.fromisoformat(fields["expires_at"]).astimezone(UTC) if "expires_at" in fields else None,
        repeated={name: fields[name] for name in ("header", "id", "digest", "replays", "last_datum") if name in fields},
    )


def handle(db: sqlite3.Connection, posting: Posting) -> Fields:
    """The application: its writes commit with the verdict that it returns."""
    db.execute("INSERT INTO archive VALUES (?, ?, ?)", (posting.producer, posting.id, posting.payload))
    return {"status": {"processing": "OK"}, "payload": {"sha256": hashlib.sha256(posting.payload).hexdigest()}}


def rejection(reason: str) -> Fields:
    return {"status": {"processing": "REJECTED"}, "reason": reason}


def verdict_on(db: sqlite3.Connection, posting: Posting) -> Fields:
    """Handles a new posting, and gives a duplicate the verdict of the first."""
    identity = (posting.producer, posting.id)
    if first := db.execute("SELECT content, verdict FROM inbox WHERE producer = ? AND id = ?", identity).fetchone():
        return dict(json.loads(first[1])) if first[0] == posting.content else rejection("id_conflict")
    expired = posting.expires_at is not None and posting.expires_at <= datetime.now(UTC)
    verdict = rejection("expired") if expired else handle(db, posting)
    db.execute("INSERT INTO inbox VALUES (?, ?, ?, ?)", (*identity, posting.content, json.dumps(verdict)))
    return verdict


def postings_in(db: sqlite3.Connection, subject: str, body: bytes) -> Iterator[Posting]:
    """The postings in an envelope or a frame. What cannot be read is kept as an issue."""
    try:
        text = body.decode().strip()
        envelopes = list(parts(text)) if text.startswith("[") else [text]
    except UNREADABLE as error:
        db.execute("INSERT INTO issues VALUES (?, ?, ?)", (subject, repr(error), body))
        return
    for envelope in envelopes:
        try:
            yield read(subject, envelope)
        except (*UNREADABLE, OverflowError) as error:
            db.execute("INSERT INTO issues VALUES (?, ?, ?)", (subject, repr(error), envelope.encode()))


async def main(name: str, url: str, path: str) -> None:
    db = sqlite3.connect(path)
    db.executescript(TABLES)
    jetstream = (await nats.connect(url, max_reconnect_attempts=-1)).jetstream()
    config = ConsumerConfig(ack_policy=AckPolicy.EXPLICIT, max_deliver=-1)
    durable = await jetstream.pull_subscribe(f"POSTINGS.{name}.*", durable=name, stream="POSTINGS", config=config)
    while True:
        try:
            [message] = await durable.fetch(1)
        except TimeoutError:
            continue
        with db:
            answered = [(it, verdict_on(db, it)) for it in postings_in(db, message.subject, message.data)]
        # Commit, answer, then ack: after a crash in between, the broker delivers a duplicate, which is answered again.
        for posting, verdict in answered:
            await jetstream.publish(
                f"RESULTS.{posting.producer}.{name}", json.dumps(posting.repeated | verdict).encode()
            )
        await message.ack()


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    asyncio.run(main(*sys.argv[1:]))
