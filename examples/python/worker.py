"""Charges for each posting exactly once, however many workers run and whenever they are killed.

    python worker.py DATABASE_URL

`postack consumer --handler pull` fills the inbox and publishes the verdicts.
"""

import json
import logging
import sys
import time
from dataclasses import dataclass

import psycopg
from psycopg.rows import class_row
from psycopg.types.json import Jsonb

CHARGES = "CREATE TABLE IF NOT EXISTS charges (producer text NOT NULL, id text NOT NULL, amount bigint NOT NULL)"


@dataclass(frozen=True)
class Posting:
    receipt: str
    producer: str
    id: str
    payload: bytes


def charge(db: psycopg.Connection, posting: Posting) -> tuple[bool, Jsonb]:
    """Returns the verdict and the answer. An exception means: try again later."""
    try:
        amount = json.loads(posting.payload)["amount"]
    except (ValueError, KeyError, TypeError):
        amount = None
    if type(amount) is not int or not 0 < amount < 2**63:
        return False, Jsonb({"error": "the amount must be a positive integer"})
    db.execute("INSERT INTO charges VALUES (%s, %s, %s)", (posting.producer, posting.id, amount))
    return True, Jsonb({"charged": amount})


def work_on(db: psycopg.Connection, posting: Posting) -> None:
    try:
        with db.transaction():
            ok, answer = charge(db, posting)
            db.execute("SELECT postack.settle(%s, %s, %s)", (posting.receipt, ok, answer))
    except Exception as error:
        # The writes are rolled back. If the lease has passed to another worker, `fail` does nothing.
        logging.warning("%s from %s was not settled: %s", posting.id, posting.producer, error)
        db.execute("SELECT postack.fail(%s, %s)", (posting.receipt, repr(error)))


def main(url: str) -> None:
    # With autocommit, the leases are committed before the work begins.
    with psycopg.connect(url, autocommit=True) as db, db.cursor(row_factory=class_row(Posting)) as inbox:
        db.execute(CHARGES)
        while True:
            postings = inbox.execute("SELECT receipt, producer, id, payload FROM postack.take(20)").fetchall()
            for posting in postings:
                work_on(db, posting)
            if not postings:
                time.sleep(0.1)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
